"""What a checkpoint keeps of a `transformers` backbone, so that it opens offline and in another version.

The library renames its modules between versions, and converts only from the names in the hub's files. So
a checkpoint records those beside its own.
"""

from typing import Any

from torch import nn

from rqda_torch._backbones import transformers_models
from rqda_torch._backbones.transformers_stages import TransformersBackbone


def describe(model: nn.Module, checkpoint: dict[str, Any]) -> None:
    """Add the config and the published names, if `model` has such a backbone."""
    for _, encoder in _encoders(model):
        from transformers.core_model_loading import revert_weight_conversion

        state = encoder.state_dict()
        names = {id(tensor): name for name, tensor in state.items()}
        published = revert_weight_conversion(encoder, dict(state)).items()
        checkpoint["published_names"] = {
            names[id(tensor)]: name for name, tensor in published if id(tensor) in names
        }
        checkpoint["hyper_parameters"]["backbone_config"] = transformers_models.config_of(encoder)


def rename_weights(model: nn.Module, checkpoint: dict[str, Any]) -> None:
    """Give the checkpoint's weights the names that the installed version has for them."""
    for prefix, encoder in _encoders(model):
        state = checkpoint["state_dict"]
        saved = [key.removeprefix(prefix) for key in state if key.startswith(prefix)]
        if saved and set(saved) != encoder.state_dict().keys():
            names = checkpoint.get("published_names", {})
            published = {names.get(name, name): state.pop(prefix + name) for name in saved}
            settings = checkpoint["hyper_parameters"]
            rebuilt, _ = transformers_models.load(
                settings["backbone"], published, False, settings["backbone_config"]
            )
            state.update(rebuilt.get_submodule("network").state_dict(prefix=prefix))


def _encoders(model: nn.Module) -> list[tuple[str, Any]]:
    """One or none, after the prefix of its keys in the `state_dict`."""
    modules = model.named_modules()
    return [
        (f"{path}.network.", module.network)
        for path, module in modules
        if isinstance(module, TransformersBackbone)
    ]
