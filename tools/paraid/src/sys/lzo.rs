// SPDX-License-Identifier: GPL-2.0

//! The LZO library.

use lzo_sys::lzo1x::{lzo1x_1_compress, lzo1x_decompress_safe, LZO1X_1_MEM_COMPRESS};
use std::ptr;

/// The reference LZO1X-1.
pub struct Lzo {
    workspace: Vec<u64>,
    output: Vec<u8>,
}

impl Default for Lzo {
    fn default() -> Self {
        Self {
            workspace: vec![0; LZO1X_1_MEM_COMPRESS.div_ceil(8) as usize],
            output: Vec::new(),
        }
    }
}

impl Lzo {
    pub fn compress(&mut self, from: &[u8]) -> Option<&[u8]> {
        // It takes no limit, so it is given room for its documented worst case.
        self.output.resize(from.len() + from.len() / 16 + 67, 0);
        let (mut len, workspace) = (0, self.workspace.as_mut_ptr().cast());
        // SAFETY: The input is a slice, and the output and the workspace are as large as it needs.
        let status = unsafe {
            lzo1x_1_compress(
                from.as_ptr(),
                from.len(),
                self.output.as_mut_ptr(),
                &mut len,
                workspace,
            )
        };
        self.output.get(..len).filter(|_| status == 0)
    }

    pub fn decompress(from: &[u8], into: &mut [u8]) -> Option<usize> {
        let mut len = into.len();
        // SAFETY: It keeps within the two slices whatever they hold, and uses no workspace.
        let status = unsafe {
            lzo1x_decompress_safe(
                from.as_ptr(),
                from.len(),
                into.as_mut_ptr(),
                &mut len,
                ptr::null_mut(),
            )
        };
        (status == 0).then_some(len)
    }
}
