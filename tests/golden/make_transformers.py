"""Write `transformers.json` anew. It needs PyTorch and the `transformers` package.

python -m tests.golden.make_transformers
"""

import json
import tempfile
from pathlib import Path

import safetensors.numpy

CASES = {"dinov2_small": (384, [(2, 60), (1, 224)]), "dinov2_base": (768, [(1, 28)])}


def golden(width, cases):
    import torch
    import transformers

    from tests.golden.seeded_weights import seeded_images, seeded_tensor

    config = transformers.Dinov2Config(
        hidden_size=width, num_attention_heads=width // 64, image_size=518, patch_size=14
    )
    with tempfile.TemporaryDirectory() as folder:  # in a file, tensors have their published names
        transformers.Dinov2Model(config).save_pretrained(folder)
        path = Path(folder, "model.safetensors")
        shapes = {name: list(x.shape) for name, x in safetensors.numpy.load_file(path).items()}
        safetensors.numpy.save_file({k: seeded_tensor(k, v) for k, v in shapes.items()}, path)
        model = transformers.Dinov2Model.from_pretrained(folder).eval()
    mean, std = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
    found = []
    for count, size in cases:
        pixels = (torch.tensor(seeded_images(count, size)) / 255 - mean) / std
        features = model(pixels.permute(0, 3, 1, 2)).pooler_output[:, :64].detach().double()
        found.append(
            {"count": count, "size": size, "first_64_features": features.round(decimals=6).tolist()}
        )
    return {"transformers": transformers.__version__, "tensors": shapes, "cases": found}


if __name__ == "__main__":
    content = {name: golden(*how) for name, how in CASES.items()}
    Path(__file__).with_name("transformers.json").write_text(json.dumps(content) + "\n")
