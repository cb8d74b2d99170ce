"""Write `hub.json` anew: the features that `transformers` and timm give for real models.

python -m tests.golden.make_hub
"""

import json
from pathlib import Path

import numpy as np
from PIL import Image

MODELS = {
    "timm/resnet18.a1_in1k": (64,),
    "timm/resnet50.a1_in1k": (64, 224),
    "timm/resnet50.tv_in1k": (224,),
    "timm/resnet18.tv_in1k": (64,),
    "timm/inception_v3.tv_in1k": (139,),
    "microsoft/resnet-50": (224,),
    "facebook/dinov2-small": (168,),
    "facebook/dinov2-base": (112,),
    "google/vit-base-patch16-224": (224, 112),
}


def picture():
    """A small and coarse one, so that a wrong filter changes its features."""
    return Image.fromarray(np.random.RandomState(0).randint(0, 256, (12, 16, 3)).astype(np.uint8))


def features(name, size):
    import timm
    import torch
    import transformers

    if name.startswith("timm/"):
        model = timm.create_model(f"hf-hub:{name}", pretrained=True, num_classes=0)
        mean, std, how = (model.pretrained_cfg[key] for key in ("mean", "std", "interpolation"))
        resampling = Image.Resampling[how.upper()]
    else:
        model = transformers.AutoModel.from_pretrained(name)
        processor = transformers.AutoImageProcessor.from_pretrained(name, backend="pil")
        mean, std, resampling = processor.image_mean, processor.image_std, processor.resample
    pixels = (np.asarray(picture().resize((size, size), resampling)) / 255 - mean) / std
    inputs = torch.tensor(pixels, dtype=torch.float32).permute(2, 0, 1)[None]
    output = model.eval()(inputs, **({"interpolate_pos_encoding": True} if "vit" in name else {}))
    if not name.startswith("timm/"):
        output = output.pooler_output if "resnet" in name else output.last_hidden_state[:, 0]
    return output.detach().double().ravel()[:256].round(decimals=5).tolist()


if __name__ == "__main__":
    content = {name: {size: features(name, size) for size in MODELS[name]} for name in MODELS}
    Path(__file__).with_name("hub.json").write_text(json.dumps(content) + "\n")
