"""Write `timm_lite0.json` anew: timm's tensor names for Lite0, and its features with seeded values.

python -m tests.golden.make_timm_lite0
"""

import json
from pathlib import Path

from tests.golden.seeded_weights import seeded_images, seeded_tensor

IMAGES = (seeded_images(1, 32) / 128 - 1).astype("f4")

if __name__ == "__main__":
    import timm
    import torch

    model = timm.create_model("tf_efficientnet_lite0").eval()
    shapes = {name: list(tensor.shape) for name, tensor in model.state_dict().items()}
    model.load_state_dict({k: torch.tensor(seeded_tensor(k, x)) for k, x in shapes.items()})
    features = model.forward_features(torch.tensor(IMAGES).permute(0, 3, 1, 2)).mean((2, 3))
    content = {"tensors": shapes, "features": features[0, :64].double().round(decimals=5).tolist()}
    Path(__file__).with_name("timm_lite0.json").write_text(json.dumps(content) + "\n")
