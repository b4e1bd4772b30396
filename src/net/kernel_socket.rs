//! The kernel's side of a connection. The task that reads and writes it shares it with the
//! capacity's monitor, which measures its buffers and may slow it.
//!
//! A *slowed* connection keeps its buffers and its HTTP/2 windows small. A *quiet* one
//! has moved nothing since the monitor last asked, and has a reader that waits for
//! input. Its buffers cannot have grown, so they need not be measured.

use std::{
    io::{self, IoSlice, Read},
    net::Shutdown,
    os::fd::OwnedFd,
    panic,
    sync::{
        LazyLock,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use nix::{
    getsockopt_impl, libc, setsockopt_impl, sockopt_impl,
    sys::socket::{getsockopt, setsockopt},
};
use socket2::{Domain, SockRef, Type};
use tokio::{
    io::{Interest, ReadBuf},
    net::{TcpStream, UnixStream},
};

/// The size of a slowed connection's buffers. A new socket's receive buffer has as much.
const SMALL_BUFFER: usize = 128 * 1024;
/// Linux has this from 5.15 on, with the same number on x86 and Arm.
const SO_BUF_LOCK: libc::c_int = 72;
/// The most that a close itself adds to what is unsent, with the kernel's overhead.
const CLOSING_BYTES: usize = 4096;

sockopt_impl!(MemoryInfo, GetOnly, libc::SOL_SOCKET, libc::SO_MEMINFO, [i32; 8]);
sockopt_impl!(BufferLocks, SetOnly, libc::SOL_SOCKET, SO_BUF_LOCK, usize);

pub struct KernelSocket {
    stream: TcpStream,
    is_slowed: AtomicBool,
    /// How much each HTTP/2 stream may hold while the connection is not slowed.
    room_per_stream: AtomicUsize,
    /// Whether anything has happened since the monitor last asked.
    is_stirred: AtomicBool,
    /// Whether the latest read found nothing, so that input will wake the reader.
    awaits_input: AtomicBool,
    /// Whether the latest write found no room in the kernel.
    is_blocked: AtomicBool,
    has_stopped_reading: AtomicBool,
    read: AtomicU64,
    written: AtomicU64,
}

/// What the kernel holds for one socket, in bytes and with its own overhead.
#[derive(Clone, Copy, Default)]
pub struct Buffers {
    /// Received, and not yet read.
    pub unread: usize,
    /// Written, and not yet acknowledged by the peer.
    pub unsent: usize,
    /// Set aside for either.
    reserved: usize,
}

impl Buffers {
    pub fn total(&self) -> usize {
        self.unread + self.unsent + self.reserved
    }

    pub fn is_empty(&self) -> bool {
        self.unread + self.unsent == 0 && self.reserved <= CLOSING_BYTES
    }

    /// Whether the peer has yet to take more than the little that a close itself adds.
    pub fn has_backlog(&self) -> bool {
        self.unsent > CLOSING_BYTES
    }
}

impl KernelSocket {
    pub fn tcp(stream: TcpStream) -> Self {
        Self {
            stream,
            is_slowed: AtomicBool::new(false),
            room_per_stream: AtomicUsize::new(usize::MAX),
            is_stirred: AtomicBool::new(true),
            awaits_input: AtomicBool::new(false),
            is_blocked: AtomicBool::new(false),
            has_stopped_reading: AtomicBool::new(false),
            read: AtomicU64::new(0),
            written: AtomicU64::new(0),
        }
    }

    /// The calls made here are the same for both kinds of socket, so one type carries both.
    pub fn unix(stream: UnixStream) -> io::Result<Self> {
        let descriptor = OwnedFd::from(stream.into_std()?);
        Ok(Self::tcp(TcpStream::from_std(descriptor.into())?))
    }

    pub fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.has_stopped_reading() {
            return Poll::Pending;
        }
        let polled = self.stream.poll_read_ready(cx);
        self.awaits_input.store(polled.is_pending(), Relaxed);
        if polled.is_ready() {
            self.stir();
        }
        polled
    }

    pub fn poll_read(
        &self,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            ready!(self.poll_readable(cx))?;
            match self.try_read(buffer) {
                Ok(length) => {
                    self.read.fetch_add(length as u64, Relaxed);
                    return Poll::Ready(Ok(()));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
    }

    pub fn poll_write(
        &self,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        loop {
            let writable = self.stream.poll_write_ready(cx);
            self.is_blocked.store(writable.is_pending(), Relaxed);
            ready!(writable)?;
            let written = match slices {
                // A plain write takes a shorter way through the kernel.
                [only] => self.stream.try_write(only),
                _ => self.stream.try_write_vectored(slices),
            };
            match written {
                Ok(length) => {
                    self.written.fetch_add(length as u64, Relaxed);
                    self.stir();
                    return Poll::Ready(Ok(length));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
    }

    /// Whether the peer is behind with reading.
    pub fn is_blocked(&self) -> bool {
        self.is_blocked.load(Relaxed)
    }

    pub fn awaits_input(&self) -> bool {
        self.awaits_input.load(Relaxed)
    }

    /// Drops what has arrived, and leaves the peer no room for more. Writing goes on, and no read
    /// ever ends. Only the task that reads may call this.
    pub fn stop_reading(&self) {
        self.has_stopped_reading.store(true, Relaxed);
        self.set_receive_buffer(0);
        let mut scrap = [0; 16 * 1024];
        let mut left = self.buffers().unread;
        while left > 0
            && let Ok(length @ 1..) = (&*self.options()).read(&mut scrap)
        {
            left = left.saturating_sub(length);
        }
    }

    pub fn has_stopped_reading(&self) -> bool {
        self.has_stopped_reading.load(Relaxed)
    }

    /// Sends the end of the stream, after what has been written.
    pub fn shut_down(&self) -> io::Result<()> {
        match self.options().shutdown(Shutdown::Write) {
            Err(error) if error.kind() == io::ErrorKind::NotConnected => Ok(()),
            result => result,
        }
    }

    /// Makes the close a TCP reset, which no peer can take for the end of a message. The kernel
    /// then drops what it has not sent.
    pub fn reset_on_close(&self) {
        let _ = self.options().set_linger(Some(Duration::ZERO));
    }

    /// Undoes `reset_on_close`.
    pub fn end_on_close(&self) {
        let _ = self.options().set_linger(None);
    }

    pub fn resets_on_close(&self) -> bool {
        matches!(self.options().linger(), Ok(Some(_)))
    }

    /// Asks the kernel what it holds for this socket. All is zero if it does not tell.
    pub fn buffers(&self) -> Buffers {
        if !can_measure_buffers() {
            return Buffers::default();
        }
        let info = getsockopt(&self.stream, MemoryInfo).unwrap_or_default();
        // The reserve can be overdrawn for a moment, and is then negative.
        let field = |index: libc::c_int| usize::try_from(info[index as usize]).unwrap_or(0);
        let unsent_if_tcp = field(libc::SK_MEMINFO_WMEM_QUEUED);
        let unsent_if_unix = field(libc::SK_MEMINFO_WMEM_ALLOC);
        Buffers {
            unread: field(libc::SK_MEMINFO_RMEM_ALLOC),
            unsent: unsent_if_tcp.max(unsent_if_unix),
            reserved: field(libc::SK_MEMINFO_FWD_ALLOC),
        }
    }

    pub fn bytes_read(&self) -> u64 {
        self.read.load(Relaxed)
    }

    /// About how many of the written bytes the peer has taken, given the socket's `buffers`.
    pub fn bytes_taken(&self, buffers: Buffers) -> u64 {
        self.written.load(Relaxed).saturating_sub(buffers.unsent as u64)
    }

    /// Has the monitor look at it in its next turn.
    pub fn stir(&self) {
        self.is_stirred.store(true, Relaxed);
    }

    pub fn take_is_quiet(&self) -> bool {
        let was_stirred = self.is_stirred.load(Relaxed) && self.is_stirred.swap(false, Relaxed);
        !was_stirred && self.awaits_input()
    }

    /// Fixes its buffers at a small size. Nothing in them is lost.
    pub fn slow_down(&self) {
        if !self.is_slowed.swap(true, Relaxed) && !self.has_stopped_reading() {
            self.set_receive_buffer(SMALL_BUFFER);
            self.set_send_buffer(SMALL_BUFFER);
        }
    }

    /// Ends the slowing, and lets the kernel tune the buffers again.
    pub fn speed_up(&self, room_per_stream: usize) {
        self.room_per_stream.store(room_per_stream, Relaxed);
        if self.is_slowed.swap(false, Relaxed) {
            let _ = setsockopt(&self.stream, BufferLocks, &0);
        }
    }

    pub fn room_per_stream(&self) -> usize {
        if self.is_slowed() { 0 } else { self.room_per_stream.load(Relaxed) }
    }

    pub fn is_slowed(&self) -> bool {
        self.is_slowed.load(Relaxed)
    }

    /// A read that leaves room in the buffer has emptied the socket. Telling Tokio so, by way of
    /// `WouldBlock`, saves the system call that would find it out.
    fn try_read(&self, buffer: &mut ReadBuf<'_>) -> io::Result<usize> {
        let mut read = Err(io::ErrorKind::WouldBlock.into());
        let _ = self.stream.try_io(Interest::READABLE, || {
            read = self.stream.try_read_buf(buffer);
            let has_emptied_socket = matches!(read, Ok(1..)) && buffer.remaining() > 0;
            if has_emptied_socket { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
        });
        read
    }

    /// Asks for half of `size`, since Linux doubles what it is given.
    fn set_receive_buffer(&self, size: usize) {
        let _ = self.options().set_recv_buffer_size(size / 2);
    }

    /// Asks for half of `size`, since Linux doubles what it is given.
    fn set_send_buffer(&self, size: usize) {
        let _ = self.options().set_send_buffer_size(size / 2);
    }

    fn options(&self) -> SockRef<'_> {
        SockRef::from(&self.stream)
    }
}

/// Whether this kernel tells what it holds for a socket, which gVisor and qemu do not.
pub fn can_measure_buffers() -> bool {
    static CAN_MEASURE: LazyLock<bool> = LazyLock::new(try_to_measure_buffers);
    *CAN_MEASURE
}

fn try_to_measure_buffers() -> bool {
    let Ok(socket) = socket2::Socket::new(Domain::IPV4, Type::STREAM, None) else { return true };
    // qemu gives only the first field, and nix panics at so short an answer.
    let usual_hook = panic::take_hook();
    panic::set_hook(Box::new(|_| {}));
    let answer = panic::catch_unwind(|| getsockopt(&socket, MemoryInfo));
    panic::set_hook(usual_hook);
    matches!(answer, Ok(Ok(_)))
}
