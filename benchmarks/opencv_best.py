"""The quickest ways that we know to our results in OpenCV."""

import cv2
import numpy as np


def delineate(image, threshold):
    """With as few passes and new arrays as its calls allow."""
    square = np.ones((3, 3), np.uint8)
    return snap(image, cv2.erode(image, square), cv2.dilate(image, square), threshold)


def snap(image, low, high, threshold):
    """Delineation from the extremes of each neighbourhood. It overwrites `high`."""
    below, above = cv2.subtract(image, low), cv2.subtract(high, image)
    cv2.copyTo(low, cv2.compare(below, above, cv2.CMP_LT), high)
    cv2.copyTo(image, cv2.compare(cv2.add(below, above, below), threshold, cv2.CMP_LT), high)
    return high


def rectangles(mask):
    """The height and width of the centred rectangles whose union is a symmetric, convex mask."""
    widths = np.unique(mask.sum(axis=1))
    return [(int(np.count_nonzero(mask.sum(axis=1) >= width)), int(width)) for width in widths]


def by_mask(operate, pick, image, mask):
    return operate(image, mask)


def by_rectangles(operate, pick, image, mask):
    """OpenCV splits a rectangle into a row and a column, which it does not for a disk."""
    first, *others = (np.ones(shape, np.uint8) for shape in rectangles(mask))
    result, part = operate(image, first), np.empty_like(image)
    for rectangle in others:
        pick(result, operate(image, rectangle, part), result)
    return result


def by_nested_rectangles(operate, pick, image, mask):
    """The same union, with each rectangle's row and column grown from the one before."""
    shapes = rectangles(mask)[::-1]  # widest first
    tall, result, height = image, None, 1
    for (rows, width), (_, narrower) in zip(shapes, [*shapes[1:], (0, 1)], strict=True):
        tall, height = operate(tall, np.ones((rows - height + 1, 1), np.uint8)), rows
        result = tall if result is None else pick(result, tall, result)
        result = operate(result, np.ones((1, width - narrower + 1), np.uint8))
    return result


MORPHOLOGY = {
    "the footprint as it is": by_mask,
    "a union of rectangles": by_rectangles,
    "nested rectangles": by_nested_rectangles,
}
