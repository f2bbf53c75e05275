"""Prints the first Midpoint Book trades of a Lynx dataset, and how its displayed orders were tagged.

python examples/midpoint_trades.py OUT
"""

import sys
from collections import Counter
from zoneinfo import ZoneInfo

import lynxbook

dataset = lynxbook.open_dataset(sys.argv[1])
trades = [trade for trade in dataset.trades().to_pylist() if trade["book"] == "midpoint"]

print(f"\nThe first of {len(trades)} Midpoint Book trades:\n")
print(
    f"{'Toronto time':<17}{'symbol':<8}{'price':>9}{'shares':>8}{'buyer':>7}{'seller':>8}{'Match Event':>13}"
)
for trade in trades[:10]:
    time = trade["ts"].astimezone(ZoneInfo("America/Toronto"))
    columns = "{symbol:<8}{price:>9}{shares:>8}{buy_broker:>7}{sell_broker:>8}{match_event:>13}"
    print(f"{time:%H:%M:%S.%f} ", columns.format(**trade))

tags = Counter(dataset.table("orders", ["display_tag"])["display_tag"].to_pylist())
print("\nRows of orders by display tag:", ", ".join(f"{tag} {count}" for tag, count in tags.most_common()))
