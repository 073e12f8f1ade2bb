# One array of a Packet, in row-major order.

uint8 RAW=0
uint8 PNG=1   # as a grey image whose rows are the last axis
uint8 JPEG=2  # a colour image

string name
string dtype  # as NumPy spells it, such as <f4
uint32[] shape
uint8 compression
uint8[] data
