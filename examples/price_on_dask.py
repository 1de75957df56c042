"""Prices a partitioned Parquet book on a Dask cluster, with a status for each row.

python examples/price_on_dask.py RUN BOOK_FOLDER PRICED_FOLDER [--scheduler ADDRESS]

It needs the extra `dask`. Without a scheduler it starts a cluster on this machine.
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from dask.distributed import Client, LocalCluster

import lrv_lightning


def price_partition(source: Path, target: Path, pricer: lrv_lightning.Pricer) -> Counter[str]:
    """Writes the partition with its prices, and counts its statuses. Only `ok` gets a price."""
    table = pyarrow.parquet.ParquetFile(source).read()
    statuses = pricer.status(table)
    is_ok = np.array([status == "ok" for status in statuses], bool)
    prices = np.full(len(table), np.nan)
    if is_ok.any():
        prices[is_ok] = pricer(table.filter(is_ok))
    table = table.append_column("price", pa.array(prices, mask=~is_ok))
    target.parent.mkdir(parents=True, exist_ok=True)
    pyarrow.parquet.write_table(
        table.append_column("status", pa.array(statuses, pa.string())), target
    )
    return Counter(status.partition(":")[0] for status in statuses)


def price_book(
    client: Client, pricer: lrv_lightning.Pricer, book: Path, priced: Path
) -> Counter[str]:
    """Each worker gets the pricer once, and compiles it for its own processor."""
    sources = sorted(book.resolve().rglob("*.parquet"))
    targets = [priced.resolve() / source.relative_to(book.resolve()) for source in sources]
    shared = client.scatter(pricer, broadcast=True)
    counts = client.gather(client.map(price_partition, sources, targets, pricer=shared))
    return sum(counts, Counter())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", help="a run's folder, or its pricer.safetensors")
    parser.add_argument("book", type=Path, help="a folder of .parquet files, with all the columns")
    parser.add_argument("priced", type=Path, help="a new folder, which gets the same partitions")
    parser.add_argument("--scheduler", help="of a cluster whose workers see both folders")
    parser.add_argument("--workers", type=int, default=2, help="of a local cluster")
    options = parser.parse_args()
    if not any(options.book.rglob("*.parquet")):
        parser.error(f"{options.book} holds no .parquet file")
    if options.priced.exists():
        parser.error(f"{options.priced} exists: name a new folder")
    try:
        pricer = lrv_lightning.load(options.run)
        local = {"n_workers": options.workers, "threads_per_worker": 1, "dashboard_address": None}
        with Client(options.scheduler or LocalCluster(**local)) as client:
            counts = price_book(client, pricer, options.book, options.priced)
    except lrv_lightning.LrvError as error:
        parser.error(str(error))
    print(", ".join(f"{count:,} {status}" for status, count in sorted(counts.items())))


if __name__ == "__main__":
    main()
