"""Image files of every depth and shape."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pillow_heif
import pytest
from helpers import assert_close
from PIL import Image, ImageOps
from torch.utils.data import DataLoader

from rqda_torch._data.images import Images
from rqda_torch._data.preprocessing import Preprocessing
from rqda_torch._data.survey import Survey

GREY = np.arange(0, 256, 4, dtype=np.uint8).reshape(8, 8)


def rotated():
    image = Image.fromarray(np.rot90(GREY))
    exif = image.getexif()
    exif[0x0112] = 6
    image.save("image.png", exif=exif)


WRITERS = {
    **{
        mode: lambda mode=mode: Image.fromarray(GREY).convert(mode).save("image.png")
        for mode in ("L", "LA", "P", "RGB", "RGBA")
    },
    "16-bit": lambda: Image.fromarray(GREY.astype(np.uint16) * 257).save("image.png"),
    "16-bit big-endian": lambda: Image.fromarray((GREY.astype(np.uint16) * 257).astype(">u2")).save(
        "image.tif"
    ),
    "float": lambda: Image.fromarray(GREY / np.float32(255)).save("image.tif"),
    "CMYK": lambda: Image.fromarray(GREY).convert("CMYK").save("image.tif"),
    "black on transparent": lambda: Image.fromarray(np.dstack([0 * GREY] * 3 + [255 - GREY])).save(
        "image.png"
    ),
    "EXIF": rotated,
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_every_kind_of_image_gives_the_same_pixels(write):
    write()
    images = Images(list(Path().glob("image.*")), [0], Preprocessing(8, 8, [0] * 3, [1] * 3, "bilinear"))
    assert_close(images[0][0], np.stack([GREY / 255] * 3), 1e-6)


def plain(**changes):
    return Preprocessing(8, 8, [0] * 3, [1] * 3, "bilinear", **changes)


def save_16_bit_png(channels, path):
    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    lines = b"".join(b"\0" + line.astype(">u2").tobytes() for line in np.dstack(channels))
    header = chunk(
        b"IHDR", struct.pack(">IIBBBBB", *channels[0].shape, 16, {2: 4, 3: 2, 4: 6}[len(channels)], 0, 0, 0)
    )
    path.write_bytes(
        b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(lines)) + chunk(b"IEND", b"")
    )


def with_a_hot_pixel(shares):
    shares[-1, -1] = 1.02
    return shares.astype("f4")


DEEP = {
    "8 in 16": lambda shares: (shares * 255).round().astype("u2"),
    "10 in 16": lambda shares: (shares * 1023).round().astype("u2"),
    "12 in 32": lambda shares: (shares * 4095).round().astype("i4"),
    "12 in 16, colour": lambda shares: (shares * 4095).round(),
    "a narrow band": lambda shares: (29184 + shares * 1024).round().astype("u2"),
    "one pixel at 1.02": with_a_hot_pixel,
    "signed": lambda shares: (shares * 4 - 2).astype("f4"),
}


@pytest.mark.parametrize("kind", DEEP)
def test_deep_images_get_full_contrast_by_one_scale(kind):
    paths, bright = [Path("bright.tif"), Path("dim.tif")], np.linspace(0, 1, 64).reshape(8, 8)
    for path, values in zip(paths, (DEEP[kind](bright.copy()), DEEP[kind](bright / 2)), strict=True):
        save_16_bit_png([values] * 3, path) if "colour" in kind else Image.fromarray(values).save(path)
    images = Images(paths, [0, 1], plain(levels=Survey.of(paths).levels()))
    assert_close(images[0][0][0, :-1], bright[:-1], 0.005)
    assert_close(images[1][0][0, :-1], bright[:-1] / 2, 0.005)


@pytest.mark.parametrize("opaque", [4095, 65535])
@pytest.mark.parametrize("colours", [1, 3])
def test_twelve_bits_beside_an_alpha_channel_get_full_contrast(colours, opaque):
    shares, opacity = np.random.default_rng(0).random((colours, 8, 8)), np.ones((8, 8))
    opacity[0], opacity[1] = 0, 0.5
    values = np.where(opacity > 0, shares * 4095, 65535)
    save_16_bit_png([*values, opacity * opaque], path := Path("image.png"))
    image = Images([path], [0], plain(levels=Survey.of([path]).levels()))[0][0]
    assert_close(image, np.broadcast_to(shares * opacity + 1 - opacity, (3, 8, 8)).copy(), 0.005)


def test_deep_images_on_another_scale_than_the_models_are_named():
    Image.fromarray(GREY.astype("u2") * 257).save("new.png")
    with pytest.warns(UserWarning, match="reads 0 as black and 1023 as white: new.png"):
        Survey.of([Path("new.png")]).warn(plain(levels=[0, 1023]), is_training=False)


def test_further_pages_are_not_dropped_in_silence():
    Image.fromarray(GREY).save("stack.tif", save_all=True, append_images=[Image.fromarray(GREY.T)])
    with pytest.warns(UserWarning, match="only the first page.*stack.tif"):
        Survey.of([Path("stack.tif")]).warn(plain(), is_training=False)


@pytest.mark.parametrize("turns", [0, 1])
def test_the_ends_of_a_long_image_are_seen_or_the_crop_is_named(turns):
    values = np.zeros((8, 64), dtype=np.uint8)
    values[:, :4] = 255
    Image.fromarray(np.rot90(values, turns)).save("long.png")
    whole, cropped = (
        Images([Path("long.png")], [0], plain(crop_mode=mode))[0][0] for mode in ("whole", "center")
    )
    assert cropped.max() == 0 < 0.4 < whole.max()
    with pytest.warns(UserWarning, match="centre crop hides over 88%"):
        Survey.of([Path("long.png")]).warn(plain(), is_training=True)


def test_a_sliver_is_refused_with_the_limit():
    Image.new("L", (200_000, 2)).save("sliver.png")
    with pytest.raises(OSError, match="sliver.png: it is 200,000 × 2.*at most 1,000 times"):
        Images([Path("sliver.png")], [0], plain())[0]


def test_a_large_jpeg_read_in_draft_gives_the_same_pixels():
    Image.fromarray(GREY).resize((2400, 2100), Image.Resampling.BICUBIC).save("large.jpg")
    prepare = plain(crop_mode="whole")
    assert_close(Images([Path("large.jpg")], [0], prepare)[0][0], prepare(Image.open("large.jpg")), 0.01)


@pytest.mark.parametrize("suffix", ["png", "tif", "webp"])
@pytest.mark.parametrize("orientation", range(10))
def test_every_orientation_is_undone_as_pillow_undoes_it(orientation, suffix):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(GREY).save(path := Path(f"image.{suffix}"), exif=exif, lossless=True)
    expected = np.asarray(ImageOps.exif_transpose(Image.open(path)).convert("L"))
    assert_close(Images([path], [0], plain())[0][0][0], expected / 255, 1e-6)


ROTATED = (0x0112, 3, 1, b"\6")


@pytest.mark.filterwarnings("ignore:.*(EXIF|Metadata|Truncated)")
@pytest.mark.parametrize(
    "tags",
    [
        [ROTATED, (282, 2, 3, b"72")],  # The resolution as text.
        [(271, 3, 1, b"\1"), ROTATED, (296, 2, 2, b"2")],  # The maker as a number, and the unit as text.
        [ROTATED, (34665, 4, 1, b"\xff\xff\xff\x7f")],  # A pointer beyond the end.
        [ROTATED, (34853, 2, 2, b"x")],
        [(0x0112, 2, 2, b"6")],
    ],
)
def test_a_mistyped_exif_tag_does_not_keep_a_photo_from_being_turned(tags):
    entries = b"".join(struct.pack("<HHI4s", *tag) for tag in tags)
    exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, len(tags)) + entries + bytes(4)
    Image.fromarray(np.rot90(GREY)).save("photo.jpg", exif=exif, quality=100)
    assert_close(Images([Path("photo.jpg")], [0], plain())[0][0][0], GREY / 255, 0.01)


def write_heic(path):
    """Without registering the plugin, which is the product's job."""
    pillow_heif.from_pillow(Image.fromarray(GREY).resize((64, 64), Image.Resampling.NEAREST)).save(
        path, quality=95
    )
    return Path(path)


@pytest.mark.slow
def test_heic_is_read_in_a_new_process():
    images = Images([write_heic("photo.HEIC")], [0], plain())
    ((batch, _),) = DataLoader(images, num_workers=1, multiprocessing_context="spawn")
    assert_close(batch[0, 0, 1:-1], GREY[1:-1] / 255, 0.03)


def test_heic_without_the_plugin_says_what_to_install(monkeypatch):
    monkeypatch.setattr("rqda_torch._data.pixels._register_heif", lambda: False)
    Path("photo.heic").write_bytes(b"unknown to Pillow")
    with pytest.raises(OSError, match="photo.heic: it needs pip install pillow-heif"):
        Images([Path("photo.heic")], [0], plain())[0]
