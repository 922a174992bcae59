"""Generated scenes, for what the labelled images lack. They are drawn large, and then reduced."""

import string
from pathlib import Path

import cv2
import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from training.labelled import discs
from training.scene import DAB, DIAMETER, EOSIN, HAEMATOXYLIN, Scene, between, blur, texture

SIDE, ZOOM = 112, 3
LARGE = SIDE * ZOOM
_FONTS = Path(matplotlib.get_data_path(), "fonts", "ttf")
_FACES = "DejaVuSans", "DejaVuSans-Bold", "DejaVuSerif", "STIXGeneral", "STIXGeneralBol"


def _reduced(large):
    return cv2.resize(large, (SIDE, SIDE), interpolation=cv2.INTER_AREA)


def _ovals(rng, tries, *, longest=1.6, lobes=0.05):
    """Labels of ovals that may touch, and in each the distance from its centre, 1 at the rim."""
    labels, radial = np.zeros((LARGE, LARGE), np.int16), np.zeros((LARGE, LARGE), np.float32)
    variety, overlap, count = rng.uniform(0.03, 0.3), rng.uniform(0.02, 0.25), 0
    for y, x in rng.integers(0, LARGE, (tries, 2)):
        if labels[y, x]:
            continue
        radius = ZOOM * DIAMETER / 2 * np.exp(np.clip(rng.normal(0, variety), -0.75, 0.7))
        ratio = 1 + (longest - 1) * rng.random() ** 2
        reach = int(1.2 * radius * ratio)
        near = np.s_[max(y - reach, 0) : y + reach, max(x - reach, 0) : x + reach]
        dy, dx = (np.float32(np.arange(LARGE)[s] - at) for s, at in zip(near, (y, x), strict=True))
        place = (dy[:, None] + 1j * dx) * np.complex64(np.exp(2j * np.pi * rng.random()) / radius)
        distance = np.hypot(place.real / ratio, place.imag * ratio)
        distance *= 1 + lobes * np.cos(int(rng.integers(3, 6)) * np.angle(place))
        inside = distance < 1
        if (labels[near][inside] > 0).mean() < overlap:
            count += 1
            inside &= (labels[near] == 0) | (distance < radial[near])
            labels[near][inside], radial[near][inside] = count, distance[inside]
    return labels, radial


def _each(values, labels):
    """A picture with each object's own value, and 0 between them."""
    return np.float32([0, *values])[labels]


def _chromatin(rng, labels, radial):
    """About 1 in each nucleus: even or granular, with a rim or a nucleolus."""
    count = labels.max()
    rim = _each(rng.uniform(-0.5, 0.9) + rng.normal(0, 0.15, count), labels)
    stain = (labels > 0) * (1 + rim * (radial**4 - 0.4))
    stain *= np.exp(rng.uniform(0, 0.5) * texture(rng, LARGE, between(rng, 1.5, 4)))
    nucleolus = _each(rng.choice([0, 0, -0.8, 0.8]) * (rng.random(count) < 0.6), labels)
    return stain * (1 + nucleolus * (np.roll(radial, rng.integers(-5, 6, 2), (0, 1)) < 0.35))


def _specks(rng, count):
    """Debris: grains and threads that are far smaller or thinner than an object."""
    canvas = np.zeros((LARGE, LARGE), np.float32)
    for start in rng.integers(0, LARGE, (count, 2)):
        steps = rng.normal(0, rng.choice([1, 2, 3, 14]), (3, 2)).cumsum(0)
        cv2.polylines(canvas, [np.int32(start + steps)], False, rng.random(), rng.integers(1, 6))
    return canvas


def fluorescence(rng):
    """Nuclei of very unequal brightness, with haze and debris; or flat shapes without noise."""
    flat = rng.random() < 0.25
    longest, lobes = rng.uniform(1, 1.6), rng.uniform(0, 0.07)
    labels, radial = _ovals(rng, int(between(rng, 3, 200)), longest=longest, lobes=lobes)
    brightness = rng.choice([1, 2, 5, 20, 60]) ** -rng.random(labels.max())
    grey = _each(brightness, labels)
    if not flat:
        grey *= _chromatin(rng, labels, radial)
        grey += rng.uniform(0, 0.6) * cv2.blur(cv2.blur(grey, (31, 31)), (31, 31))
        faintest = brightness.min()
        grey += faintest * (_specks(rng, rng.choice([0, 0, 20])) + 0.1 * texture(rng, LARGE, 16))
        are_spots = faintest > 0.4 and labels.max() < 40 and rng.random() < 0.5
        grey = blur(grey, rng.uniform(5, 12) if are_spots else between(rng, 0.7, 4))
    grey = _reduced(grey)
    if not flat:
        noise = np.sqrt(brightness.min() * (np.abs(grey) + 0.3 * brightness.min()))
        grey += between(rng, 0.02, 0.45) * noise * texture(rng, SIDE, between(rng, 0.25, 0.8))
    return Scene(200 * grey / brightness.min(), labels[1::ZOOM, 1::ZOOM])


def side_view(rng):
    """Nuclei in a section along Z: cut anywhere, and enlarged from slices that lie far apart."""
    labels, radial = _ovals(rng, int(between(rng, 8, 150)), longest=1.25, lobes=0.02)
    stain = _chromatin(rng, labels, radial)
    labels *= radial < _each(np.sqrt(1 - rng.uniform(0, 0.95, labels.max()) ** 2), labels)
    grey = blur(stain * _each(rng.uniform(0.4, 1, labels.max()), labels), between(rng, 1, 3))
    step = rng.uniform(1, 4)
    grey = cv2.GaussianBlur(_reduced(grey), (0, 0), 0.1, sigmaY=step * rng.uniform(0.2, 0.7))
    slices = cv2.resize(grey, (SIDE, round(SIDE / step)))
    photons = between(rng, 15, 1500)
    slices = np.float32(rng.poisson(photons * (slices.clip(0) + between(rng, 0.02, 0.3))))
    return Scene(cv2.resize(slices, (SIDE, SIDE)) * 200 / photons, labels[1::ZOOM, 1::ZOOM])


def tissue(rng):
    """Crowded nuclei in H&E with blood; or pale blue and brown ones, in pale or brown tissue."""
    labels, radial = _ovals(rng, int(between(rng, 20, 300)), longest=rng.uniform(1.2, 1.9))
    count, outside = labels.max(), blur(np.float32(labels == 0), 1.5)
    stain = _chromatin(rng, labels, radial)
    fibres = texture(rng, LARGE, between(rng, 1.5, 5), int(rng.choice([1, 4])))
    clefts = texture(rng, LARGE, between(rng, 5, 22)) + 0.3 * fibres
    plasm = np.clip(3 * (clefts + rng.uniform(0, 2.5)), 0, 1) * np.exp(0.25 * fibres)
    if rng.random() < 0.4:
        level = between(rng, 0.3, 0.9)
        blue = stain * _each(level * rng.uniform(0.6, 1.3, count), labels)
        blue += plasm * outside * level * rng.uniform(0.05, 0.45)
        pink = plasm * (0.5 + 0.5 * outside) * between(rng, 0.1, 0.6)
        blood = cv2.resize(np.float32(_ovals(rng, 25)[0] > 0), None, fx=2 / 3, fy=2 / 3)
        pink += np.tile(blood, (2, 2))[:LARGE, :LARGE] * outside * rng.choice([0, 0, 0.6])
        other = pink[..., None] * (EOSIN + np.float32([0, 0, rng.uniform(0, 0.5)]))
    else:
        level = between(rng, 0.1, 0.7)
        blue = stain * _each(level * rng.uniform(0.5, 1.3, count), labels)
        blue += plasm * outside * level * rng.uniform(0, 0.25)
        positive = rng.random(count) < rng.choice([0, 0.1, 0.3, 0.7])
        brown = _each(positive * rng.uniform(0.15, 1.8, count), labels) * stain
        brown *= np.exp(rng.uniform(0, 0.5) * texture(rng, LARGE, 4))
        if rng.random() < 0.4:
            brown += outside * (plasm if rng.random() < 0.5 else 1 + 0.2 * fibres) * rng.random()
        brown += _specks(rng, rng.choice([0, 10, 40])) * outside
        other = brown[..., None] * DAB
    density = blur(blue[..., None] * HAEMATOXYLIN + other, between(rng, 1, 3))
    return Scene(_reduced(density), labels[1::ZOOM, 1::ZOOM])


def _plantation(rng, pitch):
    """The y and x of trees on a triangular grid, with some missing."""
    rows, columns = np.mgrid[-1 : SIDE / pitch / 0.866 + 1, -1 : SIDE / pitch + 1]
    centres = pitch * np.stack([0.866 * rows, columns + rows % 2 / 2], -1).reshape(-1, 2)
    centres += rng.normal(0, rng.uniform(0.03, 0.13) * pitch, centres.shape)
    return centres[rng.random(len(centres)) > rng.uniform(0, 0.15)]


def palms(rng):
    """Star-shaped crowns from above, whose fronds reach into each other."""
    centres = _plantation(rng, DIAMETER * (0.8 + 0.7 * rng.random() ** 2))
    bush = np.clip(2 * (texture(rng, SIDE, 8) - rng.uniform(0.3, 3)), 0, 1)
    centres = centres[bush[tuple(np.int32(centres).clip(0, SIDE - 1).T)] < 0.5]
    sizes = ZOOM * DIAMETER * rng.uniform(0.55, 0.75) * rng.uniform(0.8, 1.15, (len(centres), 1))
    ground = rng.uniform(0.1, 0.65) + rng.uniform(0.03, 0.2) * texture(rng, LARGE, 4)
    canvas, sun = np.float32(ground), rng.uniform(0, 0.35) * np.exp(2j * np.pi * rng.random())
    width, variety, dome = rng.uniform(1.2, 3), rng.uniform(0.05, 0.25), rng.uniform(0, 0.4)
    shadow = rng.uniform(0, 0.7)
    for length, shade in ((1, 1 - dome), (0.8, 1 - dome / 2), (0.5, 1)):
        fronds = rng.integers(6, 13)
        shape = len(centres), fronds
        turns = (np.arange(fronds) + rng.normal(0, 0.3, shape)) / fronds + rng.random(sizes.shape)
        along = np.exp(2j * np.pi * turns)
        tips = along * sizes * length * rng.uniform(0.75, 1.15, shape)
        bent, across = tips * (1 + 1j * rng.normal(0, 0.12, shape)), 1j * along * width
        half = [0.3 * tips + 0.7 * across, 0.7 * tips + across]
        corners = np.stack(
            [0.04 * tips, *half, bent, half[1] - 2 * across, 0.3 * tips - across], -1
        )
        corners += (ZOOM * (centres @ (1j, 1)) + 1 + 1j)[:, None, None]
        polygons = np.int32(np.rint(corners.view(float))).reshape(-1, 6, 2)
        greys = (shade + (along * sun).real + rng.normal(0, variety, shape)).ravel()
        for index in rng.permutation(len(greys)):
            cv2.fillConvexPoly(canvas, polygons[index] + 2, (1 - shadow) * greys[index])
            cv2.fillConvexPoly(canvas, polygons[index], greys[index])
    canvas += rng.uniform(0.02, 0.2) * texture(rng, LARGE, between(rng, 1, 3))
    grey = _reduced(blur(canvas, between(rng, 0.6, 1.7)))
    grey += bush * (rng.uniform(0.2, 1.4) + rng.uniform(0, 0.2) * texture(rng, SIDE, 1) - grey)
    grey *= np.exp(rng.uniform(0, 0.15) * texture(rng, SIDE, between(rng, 4, 16)))
    return Scene(150 * grey, discs(grey.shape, centres, np.full(len(centres), DIAMETER / 2)))


def orchard(rng):
    """Round, leafy crowns with shadows, on mottled ground."""
    labels, radial = _ovals(rng, int(between(rng, 15, 150)), longest=1.15, lobes=0.1)
    crowns = _each(rng.uniform(0.5, 1, labels.max()), labels) * (
        1 - rng.uniform(0, 0.6) * radial**2
    )
    crowns *= 1 + rng.uniform(0, 0.3) * texture(rng, LARGE, 3)
    shadows = np.roll(labels > 0, rng.integers(-12, 13, 2), (0, 1)) * rng.uniform(0, 0.4)
    ground = rng.uniform(0.02, 0.13) * texture(rng, LARGE, between(rng, 3, 22)) - shadows
    grey = _reduced(blur(np.float32(np.where(labels, crowns, ground)), between(rng, 1, 4)))
    return Scene(100 * grey, labels[1::ZOOM, 1::ZOOM])


def empty(rng):
    """Noise, mottle, edges, dust and compressed glass, without any object."""
    grey = texture(rng, SIDE, between(rng, 0.25, 1.4)) * rng.choice([0.02, 0.3, 1])
    kind = rng.choice(["noise", "photons", "edges", "dust", "glass", "glass", *["mottle"] * 6])
    if kind == "photons":
        grey = np.float32(rng.poisson(between(rng, 0.02, 3), grey.shape))
    elif kind == "mottle":
        mottle = texture(rng, SIDE, between(rng, 0.7, 8), int(rng.choice([1, 1, 1, 4])))
        grey = mottle + rng.choice([0, 0.3, 1]) * grey
    elif kind == "edges":
        side = np.float32(texture(rng, SIDE, 32) > rng.normal())
        grey = grey + 10 * blur(side, rng.uniform(0.5, 3))
    elif kind == "dust":
        grey = grey + 20 * _reduced(_specks(rng, int(between(rng, 1, 40))))
    elif kind == "glass":
        noise = np.uint8(
            rng.normal(230, between(rng, 0.7, 5), (LARGE // 2, LARGE // 2)).clip(0, 255)
        )
        file = cv2.imencode(".jpg", noise, [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(30, 90))])[1]
        side = rng.integers(SIDE // 2, LARGE // 2)
        grey = np.float32(cv2.imdecode(file, 0)[:side, :side])
        return Scene(cv2.resize(grey, (SIDE, SIDE)), np.zeros((SIDE, SIDE)))
    grey = grey * between(rng, 0.5, 50)
    if rng.random() < 0.2:
        colour = rng.uniform(0.3, 1, 3) / 2 / max(np.abs(grey).max(), 1) * between(rng, 0.02, 1)
        return Scene(grey[..., None] * colour, np.zeros(grey.shape))
    return Scene(grey, np.zeros(grey.shape))


def lettering(rng):
    """The share of each pixel that some words and a scale bar cover."""
    picture = Image.new("L", (LARGE, LARGE))
    draw, size = ImageDraw.Draw(picture), int(ZOOM * between(rng, 6, 64))
    font = ImageFont.truetype(_FONTS / f"{rng.choice(_FACES)}.ttf", size)
    for y in range(rng.integers(0, 100), LARGE, int(size * between(rng, 1.1, 8))):
        word = "".join(rng.choice(list(string.ascii_letters + 3 * string.digits + "µµ()=.  "), 14))
        text = rng.choice([word, word[:3], f"{rng.choice([1, 2, 5])}00 {rng.choice(['n', 'µ'])}m"])
        draw.text((x := rng.integers(0, LARGE // 3), y), text, 255, font)
        if rng.random() < 0.25:
            draw.rectangle((x, y - size // 4, x + 4 * size, y), 255)
    return _reduced(np.float32(picture) / 255)
