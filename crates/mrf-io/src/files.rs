//! Bytes in and out: compression, and atomic replacement.

use crate::error::Fault;
use crate::{Error, format, limits};
use flate2::{Compression, read::MultiGzDecoder, write::GzEncoder};
use lzma_rust2::{XzOptions, XzReader, XzWriter};
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;

/// The most memory that an xz dictionary may take, in KiB. `xz -9` needs 65 MiB.
const XZ_MEMORY: u32 = 1 << 19;

pub(crate) fn io_error(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| Error::Io { path: path.to_owned(), cause }
}

fn check_size(bytes: usize, limit: usize) -> Result<(), String> {
    limits::check(bytes, limit, "or more bytes", "--max-bytes")
}

pub(crate) fn load(path: &Path, limit: usize) -> Result<Vec<u8>, Error> {
    let file = File::open(path).map_err(io_error(path))?;
    let size = file.metadata().map_or(0, |metadata| usize::try_from(metadata.len()).unwrap_or(usize::MAX));
    check_size(size, limit).map_err(|cause| Fault::from(cause).at(path))?;
    load_from(file, path, limit)
}

/// Reads a stream to its end, and decompresses it if its first bytes say so.
pub(crate) fn load_from(source: impl Read, name: &Path, limit: usize) -> Result<Vec<u8>, Error> {
    let drain = |source: &mut dyn Read| {
        let mut bytes = Vec::new();
        source.take((limit as u64).saturating_add(1)).read_to_end(&mut bytes).map(|_| bytes)
    };
    let raw = drain(&mut { source }).map_err(io_error(name))?;
    let bytes = match raw[..] {
        _ if raw.len() > limit => Ok(raw),
        [0x1f, 0x8b, ..] => drain(&mut MultiGzDecoder::new(&raw[..])),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            drain(&mut XzReader::new_mem_limit(&raw[..], true, XZ_MEMORY))
        }
        [b'B', b'Z', b'h', _, b'1', b'A', ..] | [b'P', b'K', 3, 4, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            Err(io::Error::other("only gzip and xz are supported, not bzip2, zip or zstd"))
        }
        _ => Ok(raw),
    };
    let bytes = bytes.map_err(|cause| Fault::from(format!("it cannot be decompressed: {cause}")).at(name))?;
    check_size(bytes.len(), limit).map_err(|cause| Fault::from(cause).at(name))?;
    Ok(bytes)
}

/// Replaces a file by what `fill` writes, compressed if the name ends in `.gz` or `.xz`.
/// If anything fails, the old file stays as it was.
pub fn write_atomically(
    path: impl AsRef<Path>,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<(), Error> {
    let path = path.as_ref();
    let write = || {
        let existing = fs::metadata(path).ok();
        if existing.as_ref().is_some_and(|metadata| !metadata.is_file()) {
            // A pipe or a device cannot be replaced.
            return compress(&mut File::create(path)?, path, fill);
        }
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let folder =
            target.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut draft = tempfile::Builder::new().make_in(folder, |name| File::create_new(name))?;
        compress(draft.as_file_mut(), path, fill)?;
        existing.map_or(Ok(()), |metadata| draft.as_file().set_permissions(metadata.permissions()))?;
        draft.as_file().sync_all()?;
        draft.persist(target).map(drop).map_err(|error| error.error)
    };
    write().map_err(io_error(path))
}

fn compress(
    file: &mut File,
    path: &Path,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    fn buffered<W: Write>(out: W, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<W> {
        let mut out = BufWriter::with_capacity(1 << 16, out);
        fill(&mut out)?;
        out.into_inner().map_err(|error| error.into_error())
    }
    match format::extension(path).as_str() {
        "gz" => buffered(GzEncoder::new(file, Compression::default()), fill)?.finish().map(drop),
        "xz" => buffered(XzWriter::new(file, XzOptions::with_preset(3))?, fill)?.finish().map(drop),
        _ => buffered(file, fill).map(drop),
    }
}
