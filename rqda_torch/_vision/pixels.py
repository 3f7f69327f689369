"""Turn whatever an image file holds into 8-bit RGB."""

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

LONGEST_RATIO = 1000  # Of an image's sides. Resizing the shorter side of a thinner one takes gigabytes.
# A decoder that meets bytes it does not expect may raise any of these.
_READ_ERRORS = (
    *(OSError, SyntaxError, ValueError, EOFError, Image.DecompressionBombError),
    *(struct.error, TypeError, LookupError, ArithmeticError, RuntimeError),
)
_TURNS = {  # By EXIF orientation.
    "2": Image.Transpose.FLIP_LEFT_RIGHT,
    "3": Image.Transpose.ROTATE_180,
    "4": Image.Transpose.FLIP_TOP_BOTTOM,
    "5": Image.Transpose.TRANSPOSE,
    "6": Image.Transpose.ROTATE_270,
    "7": Image.Transpose.TRANSVERSE,
    "8": Image.Transpose.ROTATE_90,
}
_USUAL_WHITES = (255, 1023, 4095, 16383, 65535)
_OUTLIERS = 0.002  # The share of an image's pixels, at either end, that cannot move the scale.
_MEASURED_IMAGES = 256


class UnreadableImageError(OSError):
    """One file cannot be used. The others may be fine."""


@contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    """Pillow decodes late, so failures inside the block are named too."""
    try:
        with Image.open(path) as image:
            if max(image.size) > LONGEST_RATIO * min(image.size):
                raise ValueError(
                    f"it is {image.width:,} × {image.height:,}, and one side may be at most "
                    f"{LONGEST_RATIO:,} times the other"
                )
            yield image
    except _READ_ERRORS as error:
        raise UnreadableImageError(f"cannot read the image {path}: {error}") from None


def is_deep(image: Image.Image) -> bool:
    """Whether a channel has more than 8 bits."""
    return _is_deep_grey(image) or _is_deep_colour(image)


def to_rgb(image: Image.Image, levels: Sequence[float] | None = None) -> Image.Image:
    """`levels` are the values that become black and white in a deep image. By default, its type's own."""
    if _is_deep_grey(image) or (levels is not None and _is_deep_colour(image)):
        values = np.nan_to_num(_deep_values(image))
        black, white = levels or (0, _white_of_type(image, values))
        image = Image.fromarray(
            ((values - black) * (255 / (white - black))).round().clip(0, 255).astype("u1")
        )
    else:
        image = _upright(image)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def value_range(paths: Sequence[Path]) -> tuple[float, float] | None:
    """The darkest and brightest values in a sample of deep images, without stray pixels."""
    ends = []
    for path in paths[:: max(1, len(paths) // _MEASURED_IMAGES)]:
        with suppress(UnreadableImageError), opened(path) as image:
            values = _deep_values(image)
            if len(values := values[np.isfinite(values)]):
                stray = math.ceil(_OUTLIERS * (len(values) - 1))
                ends.append(np.partition(values, [stray, -1 - stray])[[stray, -1 - stray]])
    return (float(np.min(ends)), float(np.max(ends))) if ends else None


def levels_for(low: float, high: float) -> list[float]:
    """Black and white for values in that range. They are round, so that one more image seldom moves them."""
    for white in (1, *_USUAL_WHITES):
        if -0.02 * white <= low and high <= 1.03 * white and high - low > white / 3:
            return [0.0, float(white)]
    step = 2 ** math.floor(math.log2((high - low or 1) / 8))
    black = math.floor(low / step) * step
    return [float(black), float(max(math.ceil(high / step) * step, black + step))]


def _upright(image: Image.Image) -> Image.Image:
    """Pillow's `exif_transpose` also rewrites all the other tags, and fails if one has the wrong type."""
    image.load()  # This turns a TIFF already, and removes its tag.
    orientation = None
    with suppress(*_READ_ERRORS):
        orientation = image.getexif().get(ExifTags.Base.Orientation)
    turn = _TURNS.get(str(orientation))
    return image if turn is None else image.transpose(turn)


def _is_deep_grey(image: Image.Image) -> bool:
    return image.mode.startswith("I") or image.mode == "F"


def _is_deep_colour(image: Image.Image) -> bool:
    """Only a file that is not yet decoded can tell."""
    tiles = getattr(image, "tile", None)
    return bool(tiles and getattr(image, "filename", "")) and "'RGB;16" in str(tiles)


def _white_of_type(image: Image.Image, values: np.ndarray) -> int:
    return 65535 if image.mode != "F" else next((top for top in (1, 255) if values.max() <= top), 65535)


def _deep_values(image: Image.Image) -> np.ndarray:
    if _is_deep_grey(image):
        return np.asarray(_upright(image), dtype=np.float64)
    # Of 16-bit colour Pillow keeps the high bytes. With the byte order reversed, it keeps the low ones.
    with Image.open(image.filename) as high, Image.open(image.filename) as low:  # type: ignore[attr-defined]
        low.tile = [tile._replace(args=_other_byte_order(tile.args)) for tile in low.tile]
        upper, lower = (np.asarray(_upright(each), dtype=np.float64) for each in (high, low))
    return 256 * upper + lower


def _other_byte_order(arguments: object) -> str | tuple[object, ...]:
    if isinstance(arguments, tuple):
        return _other_byte_order(arguments[0]), *arguments[1:]
    return "RGB;16L" if arguments == "RGB;16B" else "RGB;16B"
