"""Rendered pictures that look alike but are not copies: documents, chats, memes and dark frames."""

import numpy as np
from PIL import Image, ImageDraw, ImageFilter

Random = np.random.Generator


def _words(rng: Random, count: int) -> str:
    letters = list("eeettaaoinshrdlucmfwypg")
    return " ".join("".join(rng.choice(letters, rng.integers(2, 8))) for _ in range(count))


def letter(rng: Random) -> Image.Image:
    """Draw an A4 page of text at 150 dpi, under a letterhead that all letters share."""
    page = Image.new("RGB", (1240, 1754), "white")
    draw = ImageDraw.Draw(page)
    draw.text((120, 90), "Harbour & Sons", "navy", font_size=54)
    for top in range(260, int(rng.integers(900, 1600)), 36):
        if rng.random() > 0.15:
            draw.text((120, top), _words(rng, 14), "black", font_size=24)
    return page


def chat(rng: Random, last: str) -> Image.Image:
    """Draw a phone's screenshot. Chats from the same seed differ in the last message only."""
    screen = Image.new("RGB", (750, 1334), "#ece5dd")
    draw = ImageDraw.Draw(screen)
    draw.rectangle((0, 0, 750, 130), "#075e54")
    draw.text((110, 55), _words(rng, 2), "white", font_size=36)
    messages = [_words(rng, int(rng.integers(2, 6))) for _ in range(10)]
    for number, message in enumerate([*messages, last]):
        top = 160 + 100 * number
        width = draw.textlength(message, font_size=28)
        mine = rng.random()
        left, colour = (680 - width, "#dcf8c6") if mine < 0.5 else (30, "white")
        draw.rounded_rectangle((left, top, left + width + 40, top + 70), 14, colour)
        draw.text((left + 20, top + 18), message, "#222", font_size=28)
    return screen


def bill(rng: Random, cents: int) -> Image.Image:
    """Draw an A4 bill at 150 dpi. Bills from the same seed differ in the amount due only."""
    page = Image.new("RGB", (1240, 1754), "white")
    draw = ImageDraw.Draw(page)
    draw.rectangle((0, 0, 1240, 170), tuple(rng.integers(20, 140, 3).tolist()))
    draw.text((100, 55), _words(rng, 2).title(), "white", font_size=60)
    for top in range(330, 1200, 70):
        draw.text((100, top), _words(rng, 5), "black", font_size=22)
        draw.text((1000, top), f"{rng.uniform(10, 99):.2f}", "black", font_size=22)
        draw.line((100, top + 45, 1140, top + 45), "#999", 2)
    draw.text((820, 1290), "Amount due", "black", font_size=22)
    draw.text((1000, 1290), f"{cents / 100:.2f}", "black", font_size=22)
    return page


def scanned(rng: Random, page: Image.Image) -> Image.Image:
    """Skew, blur and shade a page as a scanner does."""
    angle = rng.normal(0, 0.3)
    shift = tuple(rng.normal(0, 2, 2))
    page = page.rotate(angle, Image.Resampling.BICUBIC, translate=shift, fillcolor="white")
    shade = np.linspace(0.95, 0.88, page.height)[:, None, None]
    return grainy(rng, 12 + shade * np.asarray(page.filter(ImageFilter.GaussianBlur(0.7))), 4)


def photographed(page: Image.Image, table: Image.Image) -> Image.Image:
    """Lay a page on a photo, so that little of the picture is flat."""
    table = table.resize((2400, 1800), Image.Resampling.BICUBIC)
    table.paste(page.resize((992, 1403), Image.Resampling.LANCZOS), (700, 200))
    return table


def meme(rng: Random, photo: Image.Image) -> Image.Image:
    photo = photo.resize((600, 600 * photo.height // photo.width), Image.Resampling.BICUBIC)
    place = (300, photo.height - 20)
    text = _words(rng, 3).upper()
    ImageDraw.Draw(photo).text(
        place, text, "white", anchor="ms", font_size=44, stroke_width=3, stroke_fill="black"
    )
    return photo


def dark_frame(rng: Random) -> Image.Image:
    """Make the noise that a camera records in a pocket."""
    return grainy(rng, np.full((900, 1200, 3), rng.uniform(4, 12)), 3)


def icon(rng: Random) -> Image.Image:
    """Draw one shape in a random colour."""
    image = Image.new("RGB", (256, 256), "white")
    colour = tuple(rng.permutation([30, int(rng.integers(30, 220)), 220]).tolist())
    ImageDraw.Draw(image).regular_polygon((128, 128, 100), 5, fill=colour)
    return image


def grainy(rng: Random, pixels: np.ndarray, spread: float) -> Image.Image:
    grain = spread * rng.standard_normal((*pixels.shape[:2], 1), np.float32)
    return Image.fromarray((pixels + grain).clip(0, 255).astype(np.uint8))
