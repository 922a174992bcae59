"""The delineation rule in libvips. As a script: IN OUT THRESHOLD [pyramid]."""

import sys

import pyvips

# What our writer does by default for a large image.
PYRAMID = {"tile": True, "tile_width": 512, "tile_height": 512, "pyramid": True}
PYRAMID |= {"compression": "deflate", "level": 1, "predictor": "horizontal"}


def extreme(padded, pick):
    """Of each 3 x 3, from shifted pairs: quicker than libvips's rank filter."""
    width, height = padded.width - 2, padded.height - 2
    a, b, c = (padded.crop(0, y, width + 2, height) for y in range(3))
    down = getattr(getattr(a, pick)(b), pick)(c)
    a, b, c = (down.crop(x, 0, width, height) for x in range(3))
    return getattr(getattr(a, pick)(b), pick)(c)


def delineate(image, threshold):
    padded = image.embed(1, 1, image.width + 2, image.height + 2, extend="copy")
    low, high = extreme(padded, "minpair"), extreme(padded, "maxpair")
    nearer = ((image - low) < (high - image)).ifthenelse(low, high)
    return ((high - low) < threshold).ifthenelse(image, nearer)


def delineate_file(source, target, threshold, **options):
    image = pyvips.Image.new_from_file(str(source), access="sequential")
    delineate(image, threshold).tiffsave(str(target), bigtiff=True, **options)


if __name__ == "__main__":
    source, target, threshold, *pyramid = sys.argv[1:]
    delineate_file(source, target, float(threshold), **(PYRAMID if pyramid else {}))
