"""A script: download files with tensorflow-datasets, and leave them as FOLDER/0, FOLDER/1, …

    python tfds_worker.py FOLDER '[[url, sha256, size], …]'

Only its download manager is used: its builders need TensorFlow, and shuffle away the u1 split.
"""

import json
import sys
from pathlib import Path


def main(folder: Path, downloads: list[tuple[str, str, int]]) -> None:
    from tensorflow_datasets.core.download import checksums, download_manager, downloader

    downloader.MAX_RETRIES = 1  # its ten retries take minutes, and there are other sources
    manager = download_manager.DownloadManager(
        download_dir=folder,
        url_infos={
            url: checksums.UrlInfo(size=size, checksum=sha256, filename=url.rpartition("/")[2])
            for url, sha256, size in downloads
        },
        force_checksums_validation=True,
    )
    for index, path in enumerate(manager.download([url for url, _, _ in downloads])):
        Path(path).rename(folder / str(index))


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]), json.loads(sys.argv[2]))
    except Exception as error:
        wrong_hash = "Checksum" in type(error).__name__
        reason = "the download has the wrong checksum" if wrong_hash else str(error)
        sys.exit("\n" + " ".join(reason.split()))
