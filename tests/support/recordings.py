"""One signal in the binary formats, for the tests of each and for the fuzz test."""

import io

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.io.wavfile

from streamer.files.recording import open_recording


def read_whole(path, *arguments, **options):
    """The recording, the time of its first sample, and all samples by channel."""
    recording = open_recording(path, *arguments, **options)
    pieces = list(recording.pieces())
    samples = {
        name: np.concatenate([piece.samples[name] for piece in pieces]).tolist()
        for name in recording.channels
    }
    return recording, pieces[0].time_s, samples


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def sig_bytes(counts, points=None, overload=0):
    header = (
        f"*SIG001\n# dt: 5\n  points: {points or len(counts)}  # number of points\n  dt: 1e-02\n"
        f"  t0: -2\n  t0abs: 1700000000.5\n  chan: A 0.5 0\n  chan:  B 2 {overload}\n\n*\n"
    )
    return header.encode() + np.stack([counts, -counts], axis=1).astype("<i2").tobytes()


def wav_bytes(values, rate_hz=100):
    return written(lambda buffer: scipy.io.wavfile.write(buffer, rate_hz, values))


def matlab_bytes(compressed=False, **variables):
    content = written(lambda buffer: scipy.io.savemat(buffer, variables, do_compression=compressed))
    # Without the date, so that the fuzz test is the same on each run.
    return b"MATLAB 5.0 MAT-file".ljust(116) + content[116:]


def parquet_bytes(**columns):
    return written(lambda buffer: pq.write_table(pa.table(columns), buffer, row_group_size=100))


def workbook_bytes(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return written(book.save)
