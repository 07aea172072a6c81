// SPDX-License-Identifier: GPL-2.0

//! Little-endian fields in a block whose last four bytes are its checksum.

/// Computes the standard CRC32C.
pub(crate) type Crc = fn(&[u8]) -> u32;

/// What a power cut cannot tear.
pub(crate) const SECTOR: usize = 512;

/// Reads fields in order. Past the end they read as zero.
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    /// Starts at a byte offset.
    pub(crate) fn at(bytes: &'a [u8], offset: usize) -> Self {
        Self(bytes.get(offset..).unwrap_or_default())
    }

    pub(crate) fn bytes<const N: usize>(&mut self) -> [u8; N] {
        let Some((field, rest)) = self.0.split_first_chunk() else {
            return [0; N];
        };
        self.0 = rest;
        *field
    }

    pub(crate) fn u16(&mut self) -> u16 {
        u16::from_le_bytes(self.bytes())
    }

    pub(crate) fn u32(&mut self) -> u32 {
        u32::from_le_bytes(self.bytes())
    }

    pub(crate) fn u64(&mut self) -> u64 {
        u64::from_le_bytes(self.bytes())
    }
}

/// Writes fields in order. One that does not fit is dropped, with all that follow.
pub(crate) struct Writer<'a>(pub(crate) &'a mut [u8]);

impl Writer<'_> {
    pub(crate) fn bytes(&mut self, field: &[u8]) {
        if let Some((to, rest)) = core::mem::take(&mut self.0).split_at_mut_checked(field.len()) {
            to.copy_from_slice(field);
            self.0 = rest;
        }
    }

    pub(crate) fn u16(&mut self, value: u16) {
        self.bytes(&value.to_le_bytes());
    }

    pub(crate) fn u32(&mut self, value: u32) {
        self.bytes(&value.to_le_bytes());
    }

    pub(crate) fn u64(&mut self, value: u64) {
        self.bytes(&value.to_le_bytes());
    }
}

/// Fills `block` with fields, zero padding and a checksum.
pub(crate) fn seal(block: &mut [u8], crc: Crc, fields: impl FnOnce(&mut Writer<'_>)) {
    if let Some((body, sum)) = block.split_last_chunk_mut() {
        body.fill(0);
        fields(&mut Writer(body));
        *sum = crc(body).to_le_bytes();
    }
}

/// Gives the fields of `block` if its checksum holds.
pub(crate) fn unseal(block: &[u8], crc: Crc) -> Option<Reader<'_>> {
    let (body, sum) = block.split_last_chunk()?;
    (crc(body) == u32::from_le_bytes(*sum)).then_some(Reader(body))
}
