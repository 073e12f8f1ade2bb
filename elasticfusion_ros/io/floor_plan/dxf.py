"""A plan as DXF, in metres."""

import io
from typing import BinaryIO

from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.io.floor_plan.plan import FloorPlan
from elasticfusion_ros.io.floor_plan.sheet import DASH_ON_PAPER_M, STYLES, sheet_of

_CAPITAL_SHARE = 0.72  # DXF gives the height of a capital letter, not the font's size
_FOREGROUND, _GREY = 7, 8  # of the palette: they show on black and on white


def write_dxf(file: BinaryIO, plan: FloorPlan) -> None:
    """With a layer for each kind of thing. It needs ezdxf."""
    try:
        from ezdxf import units
        from ezdxf.enums import TextEntityAlignment
        from ezdxf.filemanagement import new
    except ImportError as error:
        raise OutputError(
            f"DXF needs ezdxf, which does not load ({error}): run `pip install '.[export]'` in the "
            "checkout, or write the plan as SVG."
        ) from error
    sheet, document = sheet_of(plan), new("R2010", units=units.M)
    dash_m, space = DASH_ON_PAPER_M * sheet.scale, document.modelspace()
    document.linetypes.add("DASHED", [2 * dash_m, dash_m, -dash_m])
    for layer, style in STYLES.items():
        is_area, on = layer in sheet.shapes and not style.width_on_paper_m, {"layer": layer}
        document.layers.add(
            layer,
            color=_GREY if is_area else _FOREGROUND,
            linetype="DASHED" if style.is_dashed else "Continuous",
            lineweight=round(1e5 * style.width_on_paper_m),
        )
        for shape in sheet.shapes.get(layer, []):
            points = [(each.real, each.imag) for each in shape.tolist()]
            if is_area:
                space.add_lwpolyline(points, close=True, dxfattribs=on)
            else:
                space.add_line(points[0], points[1], dxfattribs=on)
        for text in sheet.texts.get(layer, []):
            space.add_text(
                text.words,
                height=_CAPITAL_SHARE * sheet.text_m,
                rotation=text.turn_deg,
                dxfattribs=on,
            ).set_placement(
                (text.place.real, text.place.imag), align=TextEntityAlignment.MIDDLE_CENTER
            )
    centre = (sheet.low + sheet.high) / 2
    document.set_modelspace_vport((sheet.high - sheet.low).imag, (centre.real, centre.imag))
    document.write(written := io.StringIO())
    file.write(document.encode(written.getvalue()))
