"""YAML loaders that refuse a text which would take long to parse, or to walk through afterwards."""

from typing import Any

import yaml

MAX_KB = 256
_MAX_DEPTH = 32
_MAX_VALUES = 12_000
_MAX_NUMBER_LENGTH = 100


class TextLoader(yaml.BaseLoader):
    """Gives every value as text. An alias counts as all that it stands for."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_KB << 10:
            raise yaml.MarkedYAMLError(problem=f"the text is over {MAX_KB} kB")
        super().__init__(text)
        self._values = self._depth = self._deepest = 0
        self._extents: dict[yaml.Node | None, tuple[int, int]] = {}  # in values, and in levels

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()  # type: ignore[no-untyped-call]
        values, deepest = self._values, self._deepest
        if isinstance(event, yaml.AliasEvent):
            node = super().compose_node(parent, index)
            self._count(*self._extents.get(node, (0, _MAX_DEPTH + 1)), event)  # or it holds itself
            return node
        self._deepest = 0
        self._count(1, 1, event)
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        self._extents[node] = self._values - values, self._deepest - self._depth
        self._deepest = max(self._deepest, deepest)
        return node

    def _count(self, values: int, levels: int, event: Any) -> None:
        self._values += values
        self._deepest = max(self._deepest, self._depth + levels)
        if self._deepest > _MAX_DEPTH:
            raise _refusal(f"it is nested more than {_MAX_DEPTH} deep", event)
        if self._values > _MAX_VALUES:
            raise _refusal(f"it holds over {_MAX_VALUES} values, with its aliases spelt out", event)


class TypedLoader(TextLoader, yaml.constructor.SafeConstructor, yaml.resolver.Resolver):
    """Gives numbers and switches too. Refuses a repeated key, of which PyYAML keeps the last."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if (name := str(key.value)) in seen:
                raise _refusal(f"'{name:.80}' appears twice", key)
            seen.add(name)
        return super().construct_mapping(node, deep)

    def construct_object(self, node: Any, deep: bool = False) -> Any:
        if node.tag.endswith((":int", ":float")) and len(node.value) > _MAX_NUMBER_LENGTH:
            raise _refusal("a number is too long", node)
        try:
            return super().construct_object(node, deep)
        except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
            raise _refusal(f"a value is no {node.tag.rpartition(':')[2]}", node) from error


def _refusal(problem: str, place: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=place.start_mark)
