"""Seeded ways to spoil bytes, and lists of messages or packets."""

EDGES = (
    0,
    1,
    2,
    0x7F,
    0x80,
    0xFF,
    0x7FFF,
    0xFFFF,
    2**31 - 1,
    2**31,
    2**32 - 1,
    2**62,
    2**63 - 1,
    2**63,
    2**64 - 1,
)


def mutated(chance, original):
    data = bytearray(original)
    for _ in range(chance.choice((1, 1, 2, 3, 8))):
        # Headers are at the start, and decide the most.
        at = chance.randrange(min(len(data), chance.choice((24, 100, len(data)))) + 1)
        size = chance.choice((1, 2, 4, 8))
        order = chance.choice(("big", "little"))
        match chance.randrange(8):
            case 0 | 1:
                data[at : at + size] = (chance.choice(EDGES) % 256**size).to_bytes(size, order)
            case 2:
                near = int.from_bytes(data[at : at + size], order) + chance.randint(-9, 9)
                data[at : at + size] = (near % 256**size).to_bytes(size, order)
            case 3:
                data[at : at + size] = chance.randbytes(size)
            case 4:
                data[at : at + 1] = bytes(byte ^ 1 << chance.randrange(8) for byte in data[at : at + 1])
            case 5:
                del data[at : at + chance.choice((size, 50))]
            case 6:
                start = chance.randrange(len(data) + 1)
                data[at:at] = data[start : start + chance.choice((size, 50, 500))]
            case 7:
                del data[max(at, len(data) - chance.choice((size, 50, len(data)))) :]
    return bytes(data)


def disturbed(chance, originals, spoil=mutated):
    """The items, with some spoilt, lost, repeated or moved."""
    items = list(originals)
    for _ in range(chance.choice((1, 2, 5, len(items) // 4 + 1))):
        if not items:
            break
        at, other = chance.randrange(len(items)), chance.randrange(len(items))
        match chance.randrange(6):
            case 0:
                del items[at : at + chance.choice((1, 5))]
            case 1:
                items.insert(other, items[at])
            case 2:
                items.insert(other, items.pop(at))
            case _:
                items[at] = spoil(chance, items[at])
    return items
