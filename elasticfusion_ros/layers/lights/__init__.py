"""Light sources from their reflections, and what they serve (journal paper, sections 7 and 9)."""
