"""A light mesh with a texture from the keyframes: `docs/export.md` describes the steps."""
