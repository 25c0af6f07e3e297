"""Small scans written in each format, by code that shares nothing with the readers."""

import struct
from dataclasses import dataclass, replace
from functools import partial

import h5py
import ismrmrd
import numpy as np

from na_pipeline.io.scans import RawFile

FOV_MM, MATRIX, DWELL_MS = 220.0, 32, 0.25
# Sagittal and left-handed, as Siemens has it: read runs to S, phase to P and slice to L.
AXES_LPS = np.array([[0.0, 0, 1], [0, 1, 0], [1, 0, 0]])
AXES_RAS = np.array([[0.0, 0, -1], [0, -1, 0], [1, 0, 0]])
CENTRE_LPS, CENTRE_RAS = (3.0, -20.0, 11.0), (-3.0, 20.0, 11.0)
PATIENT = "Mustermann"


@dataclass
class Scan:
    data: np.ndarray  # (echoes, averages, coils, readouts, samples)
    k: np.ndarray  # (readouts, samples, 3) in cycles/FOV
    echo_times_ms: tuple

    def echo(self, index):
        times = self.echo_times_ms[index : index + 1]
        return replace(self, data=self.data[index : index + 1], echo_times_ms=times)


def radial(readouts=24, samples=20):
    z = 1 - 2 * (np.arange(readouts) + 0.5) / readouts
    turn = 2.39996 * np.arange(readouts)
    unit = np.c_[np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z]
    unit[0] = 0, 0, 1
    return (unit[:, None] * np.linspace(0, MATRIX / 2, samples)[:, None]).astype("f4")


def make_scan(echo_times_ms=(0.5, 5.0), averages=1, coils=2, readouts=24, samples=20):
    shape = (len(echo_times_ms), averages, coils, readouts, samples)
    noise = np.random.default_rng(0).standard_normal((*shape, 2)) @ [1, 1j]
    decay = np.exp(-np.array(echo_times_ms) / 5).reshape(-1, 1, 1, 1, 1)
    return Scan(((10 + noise) * decay).astype("c8"), radial(readouts, samples), echo_times_ms)


def in_time_order(scan):
    """Yield (average, readout, echo): echoes interleaved, averages outermost."""
    echoes, averages, _, readouts, _ = scan.data.shape
    yield from np.ndindex(averages, readouts, echoes)


def mrd_xml(scan, *, kind="other", matrix=(MATRIX,) * 3, fov_mm=(FOV_MM,) * 3):
    def xyz(values):
        return "".join(f"<{a}>{v}</{a}>" for a, v in zip("xyz", values, strict=True))

    space = f"<matrixSize>{xyz(matrix)}</matrixSize><fieldOfView_mm>{xyz(fov_mm)}</fieldOfView_mm>"
    times = "".join(f"<TE>{time}</TE>" for time in scan.echo_times_ms)
    return (
        '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
        f"<subjectInformation><patientName>{PATIENT}</patientName></subjectInformation>"
        f"<encoding><encodedSpace>{space}</encodedSpace><reconSpace>{space}</reconSpace>"
        f"<trajectory>{kind}</trajectory></encoding><sequenceParameters><TR>100</TR>{times}"
        "<flipAngle_deg>90</flipAngle_deg></sequenceParameters></ismrmrdHeader>"
    )


def mrd_readout(data, k=None, *, flag=None, dwell_ms=DWELL_MS, **counters):
    readout = ismrmrd.Acquisition.from_array(data, k, sample_time_us=1e3 * dwell_ms)
    readout.position[:] = CENTRE_LPS
    readout.read_dir[:], readout.phase_dir[:], readout.slice_dir[:] = AXES_LPS.T
    for name, value in counters.items():
        setattr(readout.idx, name, value)
    if flag:
        readout.set_flag(flag)
    return readout


def mrd_readouts(scan):
    return [
        mrd_readout(scan.data[e, a, :, r], scan.k[r], kspace_encode_step_1=r, average=a, contrast=e)
        for a, r, e in in_time_order(scan)
    ]


def save_mrd(path, xml, readouts):
    with ismrmrd.File(str(path), "w") as file:
        file["dataset"].acquisitions = readouts
    with h5py.File(path, "a") as file:
        file.create_dataset("dataset/xml", data=[xml.encode()], dtype=h5py.string_dtype("ascii"))
    return RawFile(path, {})


def write_mrd(stem, scan):
    return save_mrd(stem.with_suffix(".mrd"), mrd_xml(scan), mrd_readouts(scan))


def write_julia_mrd(stem, scan, **storage):
    """Aligned heads, a trajectory within 0.5, XML that is not well formed, and the name .h5."""
    xml = (
        mrd_xml(scan).replace(PATIENT, f"{PATIENT} & Co").replace(f">{MATRIX}<", f"> {MATRIX}.0 <")
    )
    path = stem.with_suffix(".h5")
    save_mrd(path, xml, mrd_readouts(replace(scan, k=scan.k / MATRIX)))
    with h5py.File(path, "a") as file:
        records = file["dataset/data"][:]
        head = np.dtype(records.dtype["head"].descr, align=True)
        assert head.itemsize == 352
        floats = h5py.vlen_dtype("f4")
        aligned = records.astype([("head", head), ("traj", floats), ("data", floats)])
        del file["dataset/data"]
        file.create_dataset("dataset/data", data=aligned, **storage)
    return RawFile(path, {})


def bare_sidecar(scan, trajectory):
    return {
        "EchoTime": [time / 1e3 for time in scan.echo_times_ms],
        "DwellTime": DWELL_MS / 1e3,
        "FieldOfView": FOV_MM,
        "Trajectory": str(trajectory),
    }


def save_h5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


def write_h5(stem, scan, parts=None):
    data = np.ascontiguousarray(scan.data[0, 0].transpose(0, 2, 1))
    if parts:
        data = data.astype("c16").view([(name, "f8") for name in parts])
    spare = np.concatenate([scan.k, scan.k[:, -1:]], axis=1)
    k = save_h5(stem.with_name(f"{stem.name}-k.h5"), k=spare.transpose(1, 0, 2) / (FOV_MM / 10))
    return RawFile(save_h5(stem.with_suffix(".h5"), data=data), bare_sidecar(scan, k))


def save_cfl(path, array):
    path.with_suffix(".hdr").write_text(
        f"# Dimensions\n{' '.join(map(str, array.shape))} \n# Files\n"
    )
    array.astype("c8").ravel(order="F").tofile(path)
    return path


def write_cfl(stem, scan):
    echoes, averages, coils, readouts, samples = scan.data.shape
    shape = (1, samples, readouts, coils, 1, echoes, *[1] * 8, averages)
    path = save_cfl(stem.with_suffix(".cfl"), scan.data.transpose(4, 3, 2, 0, 1).reshape(shape))
    k = save_cfl(stem.with_name(f"{stem.name}-k.cfl"), scan.k.T)
    return RawFile(path, bare_sidecar(scan, k))


def twix_record(data, *, is_vb=False, flags=0, line=0, average=0, echo=0):
    """Pack a readout by the byte offsets of Siemens' scan header."""
    head = bytearray(128 if is_vb else 192)
    flags_at, place_at = (20, 96) if is_vb else (40, 100)
    coils, samples = data.shape
    struct.pack_into("<I", head, 0, len(head))
    struct.pack_into("<Q7H", head, flags_at, flags, samples, coils, line, average, 0, 0, echo)
    # This quaternion turns x, y, z into phase, read, slice of AXES_LPS.
    struct.pack_into("<7f", head, place_at, *CENTRE_LPS, 0.5, 0.5, 0.5, 0.5)
    if is_vb and coils:
        return b"".join(bytes(head) + channel.tobytes() for channel in data)
    return bytes(head) + b"".join(bytes(32) + channel.tobytes() for channel in data)


def save_twix(path, scan, records, *, is_vb=False, **settings):
    protocol = {
        "lContrasts": len(scan.echo_times_ms),
        **{f"alTE[{i}]": round(1e3 * t) for i, t in enumerate((*scan.echo_times_ms, 18.0))},
        "alTR[0]": 100_000,
        "adFlipAngleDegree[0]": 90.0,
        "sRXSPEC.alDwellTime[0]": round(1e6 * DWELL_MS),
        "sTXSPEC.asNucleusInfo[0].tNucleus": '"23Na"',
        "sKSpace.lBaseResolution": MATRIX,
        **{f"sSliceArray.asSlice[0].d{s}": FOV_MM for s in ("ReadoutFOV", "PhaseFOV", "Thickness")},
    } | settings
    lines = "".join(f"{key}\t = \t{value}\n" for key, value in protocol.items())
    buffers = {
        "Config": f'<ParamString."PatientName"> {{ "{PATIENT}" }}'.ljust(10_000),
        "MeasYaps": f"### ASCCONV BEGIN ###\n{lines}### ASCCONV END ###\n",
    }
    header = b"".join(
        name.encode() + struct.pack("<xI", len(text)) + text.encode()
        for name, text in buffers.items()
    )
    end = twix_record(np.zeros((0, 0)), is_vb=is_vb, flags=1) + bytes(160)
    content = struct.pack("<2I", len(header) + 8, 2) + header + b"".join(records) + end
    if not is_vb:  # an adjustment measurement comes first
        entry = struct.Struct("<2I2Q64s64s")
        directory = struct.pack("<2I", 0, 2) + entry.pack(
            1, 1, 10240, 512, PATIENT.encode(), b"adj"
        )
        directory += entry.pack(2, 2, 10752, len(content), PATIENT.encode(), b"tpi")
        content = directory.ljust(10752, b"\0") + content
    path.write_bytes(content)
    return path


def write_twix(stem, scan, is_vb=False, count_echoes=True):
    records = [
        twix_record(scan.data[e, a, :, r], is_vb=is_vb, line=r, average=a, echo=e * count_echoes)
        for a, r, e in in_time_order(scan)
    ]
    records.insert(2, twix_record(np.zeros((0, 0)), is_vb=is_vb, flags=1 << 5))  # physiology
    np.save(k := stem.with_name(f"{stem.name}-k.npy"), scan.k)
    path = save_twix(stem.with_suffix(".dat"), scan, records, is_vb=is_vb)
    return RawFile(path, {"Trajectory": str(k)})


WRITERS = {
    "mrd": write_mrd,
    "mrd-julia": write_julia_mrd,
    "mrd-compressed": partial(write_julia_mrd, compression="gzip", chunks=(5,)),
    "h5": write_h5,
    "h5-real-imag": partial(write_h5, parts=("real", "imag")),
    "cfl": write_cfl,
    "twix": write_twix,
    "twix-vb": partial(write_twix, is_vb=True),
}


def write_echoes(folder, scan, writer):
    """Write one file for each echo."""
    return [writer(folder / f"echo{i}", scan.echo(i)) for i in range(len(scan.data))]


def with_keys(file, **keys):
    return replace(file, metadata=file.metadata | keys)
