"""A map's walls as a drawing to scale. Points of the plane are complex numbers, in metres."""

from elasticfusion_ros.io.floor_plan.dxf import write_dxf
from elasticfusion_ros.io.floor_plan.plan import FloorPlan, plan_of
from elasticfusion_ros.io.floor_plan.svg import write_svg

__all__ = ["FloorPlan", "plan_of", "write_dxf", "write_svg"]
