"""The offline pass: loops, a joint adjustment, and fusion with hindsight."""
