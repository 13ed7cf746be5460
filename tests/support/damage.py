"""Hypothesis strategies for input that was good once."""

from hypothesis import strategies as st


@st.composite
def damaged(draw, data):
    """`data` with a few pieces changed, put in or taken out, or with its end cut off."""
    result = bytearray(data)
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data) - 1))
        length = draw(st.sampled_from([1, 0, 2, 16, len(data)]))
        result[start : start + length] = draw(st.binary(max_size=2))
    return bytes(result)


def flipped(data, masks=(0x01, 0x40)):
    """Every copy of `data` in which one byte is changed by one of the masks."""
    for position, byte in enumerate(data):
        for mask in masks:
            yield data[:position] + bytes([byte ^ mask]) + data[position + 1 :]
