// SPDX-License-Identifier: GPL-2.0

//! `/dev/paraid-control`: one ioctl that takes a line of text and gives text back.

use super::bindings;
use core::{fmt, marker::PhantomData, ptr};
use kernel::miscdevice::{MiscDevice, MiscDeviceOptions, MiscDeviceRegistration};
use kernel::uaccess::{UserPtr, UserSlice};
use kernel::{fs::File, ioctl::_IOWR, prelude::*, sync::Arc};

/// Its argument is the request's address and length, then the reply's address and capacity.
const CALL: u32 = _IOWR::<[u64; 4]>(0xB9, 1);
const MAX_REQUEST_BYTES: usize = 4096;
const MAX_REPLY_BYTES: usize = 64 << 10;

/// One is made for each open file, and dropped when that closes.
pub(crate) trait Handler: Send + Sync + 'static {
    /// What all open files have in common.
    type Shared: Send + Sync;

    fn new(shared: Arc<Self::Shared>) -> Self;
    fn handle(&self, request: &str, reply: &mut dyn fmt::Write) -> Result;
}

/// Never grows, so it can be written under locks that writeback needs.
struct Reply(KVVec<u8>);

impl fmt::Write for Reply {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes()
            .try_for_each(|byte| self.0.push_within_capacity(byte).or(Err(fmt::Error)))
    }
}

struct Device<H>(PhantomData<H>);

#[vtable]
impl<H: Handler> MiscDevice for Device<H> {
    type Ptr = KBox<H>;

    fn open(_: &File, misc: &MiscDeviceRegistration<Self>) -> Result<KBox<H>> {
        let registered = ptr::from_ref(misc).cast::<Registered<H>>();
        // SAFETY: A `Device<H>` is registered only as the first field of a `Registered<H>`, whose
        // `shared` is valid by its invariant.
        let shared = unsafe { (*registered).shared.clone() };
        Ok(KBox::new(H::new(shared), GFP_KERNEL)?)
    }

    fn ioctl(handler: &H, _: &File, command: u32, argument: usize) -> Result<isize> {
        // SAFETY: An ioctl runs in process context.
        if !unsafe { bindings::capable(bindings::CAP_SYS_ADMIN as i32) } {
            return Err(EPERM);
        }
        if command != CALL {
            return Err(ENOTTY);
        }
        let user = |address: u64, len: u64| {
            UserSlice::new(UserPtr::from_addr(address as usize), len as usize)
        };
        let [request_at, request_len, reply_at, reply_capacity] =
            user(argument as u64, 32).reader().read::<[u64; 4]>()?;
        if request_len > MAX_REQUEST_BYTES as u64 {
            return Err(E2BIG);
        }
        let mut request = KVec::new();
        user(request_at, request_len).read_all(&mut request, GFP_KERNEL)?;
        let mut reply = Reply(KVVec::with_capacity(MAX_REPLY_BYTES, GFP_KERNEL)?);
        let outcome = handler.handle(core::str::from_utf8(&request)?, &mut reply);
        let mut out = user(reply_at, reply_capacity).writer();
        out.write_slice(&reply.0)?;
        out.write_slice(&[0])?;
        outcome.map(|()| 0)
    }
}

/// # Invariants
///
/// `shared` is initialised before `misc` is registered, and dropped after it is deregistered.
#[pin_data]
#[repr(C)]
struct Registered<H: Handler> {
    #[pin]
    misc: MiscDeviceRegistration<Device<H>>,
    shared: Arc<H::Shared>,
}

pub(crate) struct Control<H: Handler> {
    _registered: Pin<KBox<Registered<H>>>,
}

impl<H: Handler> Control<H> {
    pub(crate) fn register(shared: Arc<H::Shared>) -> Result<Self> {
        let options = MiscDeviceOptions {
            name: c"paraid-control",
        };
        // INVARIANT: Fields are initialised in this order, and dropped in that of the struct.
        let registered = try_pin_init!(Registered::<H> {
            shared,
            misc <- MiscDeviceRegistration::register(options),
        });
        Ok(Self {
            _registered: KBox::pin_init(registered, GFP_KERNEL)?,
        })
    }
}
