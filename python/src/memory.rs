//! Part of a view's memory, lent through Python's buffer protocol.

use std::ffi::{c_int, c_void};

use pyo3::ffi;
use pyo3::prelude::*;

use crate::draft::Draft;
use crate::exclusive::Exclusive;

#[pyclass(frozen, module = "dsm._native")]
#[derive(Clone)]
pub(crate) struct Memory {
    address: usize,
    len: usize,
    is_writable: bool,
    /// A view's memory never moves, and is freed only with the view.
    _view: Exclusive<Draft>,
}

impl Memory {
    /// The bytes must be the view's own.
    pub(crate) fn readable(bytes: &[u8], view: Exclusive<Draft>) -> Self {
        Self {
            address: bytes.as_ptr().expose_provenance(),
            len: bytes.len(),
            is_writable: false,
            _view: view,
        }
    }

    /// The bytes must be the view's own.
    pub(crate) fn writable(bytes: &mut [u8], view: Exclusive<Draft>) -> Self {
        Self {
            address: bytes.as_mut_ptr().expose_provenance(),
            len: bytes.len(),
            is_writable: true,
            _view: view,
        }
    }
}

#[pymethods]
impl Memory {
    #[allow(unsafe_code, reason = "the buffer protocol is a C interface")]
    unsafe fn __getbuffer__(
        this: Bound<'_, Self>,
        buffer: *mut ffi::Py_buffer,
        flags: c_int,
    ) -> PyResult<()> {
        let Self { address, len, is_writable, .. } = *this.get();
        let start = std::ptr::with_exposed_provenance_mut::<c_void>(address);
        // SAFETY: Python passes a valid `buffer`. The call stores a reference to this object in it, and so the
        // memory stays mapped until the buffer is released. Any bytes are valid elements.
        let status = unsafe {
            ffi::PyBuffer_FillInfo(
                buffer,
                this.as_ptr(),
                start,
                len.cast_signed(),
                c_int::from(!is_writable),
                flags,
            )
        };
        if status == 0 { Ok(()) } else { Err(PyErr::fetch(this.py())) }
    }
}
