"""A plan as SVG. Its user unit is the metre, and it prints at its stated scale."""

from typing import BinaryIO
from xml.etree.ElementTree import Element, ElementTree, SubElement

from elasticfusion_ros.io.floor_plan.plan import FloorPlan
from elasticfusion_ros.io.floor_plan.sheet import DASH_ON_PAPER_M, STYLES, Sheet, sheet_of
from elasticfusion_ros.io.floor_plan.wall import Points


def write_svg(file: BinaryIO, plan: FloorPlan) -> None:
    """With a group for each layer."""
    sheet = sheet_of(plan)
    size, corner = sheet.high - sheet.low, complex(sheet.low.real, sheet.high.imag)
    extent = {"width": size.real, "height": size.imag}
    root = Element(
        "svg",
        {name: f"{1000 * metres / sheet.scale:.2f}mm" for name, metres in extent.items()},
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"{_xy(corner)} {_xy(size.conjugate())}",
    )
    SubElement(root, "title").text = "Floor plan"
    paper = f"M{_xy(corner)}h{size.real:.3f}v{size.imag:.3f}h{-size.real:.3f}z"
    SubElement(root, "path", d=paper, fill="#fff")
    for layer in STYLES:
        group = SubElement(root, "g", id=layer)
        _add_shapes(group, sheet, layer)
        _add_texts(group, sheet, layer)
    ElementTree(root).write(file, "utf-8", xml_declaration=True)


def _add_shapes(group: Element, sheet: Sheet, layer: str) -> None:
    style, shapes = STYLES[layer], sheet.shapes.get(layer, [])
    if not style.width_on_paper_m:
        if shapes:
            outline = "".join(f"{_path(shape)}z" for shape in shapes)
            SubElement(group, "path", {"fill-rule": "evenodd"}, d=outline, fill=style.colour)
        return
    width = f"{style.width_on_paper_m * sheet.scale:g}"
    pen = {"stroke": style.colour, "stroke-width": width, "stroke-linecap": "square"}
    pen |= {"stroke-dasharray": f"{DASH_ON_PAPER_M * sheet.scale:g}"} if style.is_dashed else {}
    lines = SubElement(group, "g", pen, fill="none")
    for shape in shapes:
        SubElement(lines, "path", d=_path(shape))


def _add_texts(group: Element, sheet: Sheet, layer: str) -> None:
    font = {"font-family": "sans-serif", "font-size": "10", "text-anchor": "middle"}
    for text in sheet.texts.get(layer, []):
        # Renderers space letters badly at a font size below 1, so a larger one is scaled down.
        turn = f"rotate({-text.turn_deg:.2f}) scale({sheet.text_m / 10:g})"
        placed = {"transform": f"translate({_xy(text.place)}) {turn}", "y": "3.5"}
        SubElement(group, "text", font | placed, fill=STYLES[layer].colour).text = text.words


def _path(shape: Points) -> str:
    return "M" + "L".join(map(_xy, shape.tolist()))


def _xy(point: complex) -> str:
    return f"{point.real:.3f} {-point.imag:.3f}"  # y runs down in SVG
