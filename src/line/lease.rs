//! One line at a time has a port or far end, however its path is spelled.
//!
//! A line that a reload removes or moves keeps it while a late reply is feared, however many reloads follow.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::{self, Arc, PoisonError, Weak};
use std::task::Poll;

use tokio::sync::{Mutex, OwnedMutexGuard};

use super::dial_in::{Acceptors, Call, Calls};
use crate::config::{DialIn, Endpoint};
use crate::observe::RefusedCalls;

/// What the lines of one gateway share.
#[derive(Clone, Default)]
pub struct Leases {
    places: Arc<sync::Mutex<BTreeMap<String, Weak<Mutex<()>>>>>,
    acceptors: Acceptors,
}

impl Leases {
    fn of(&self, endpoint: &Endpoint) -> Arc<Mutex<()>> {
        let place = endpoint.place();
        let mut all = self.places.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|_, lock| lock.strong_count() > 0);
        let entry = all.entry(place).or_default();
        let lock = entry.upgrade().unwrap_or_default();
        *entry = Arc::downgrade(&lock);
        lock
    }
}

/// One line's. It ends with its last clone.
#[derive(Clone)]
pub struct Lease {
    all: Leases,
    held: Rc<RefCell<Option<OwnedMutexGuard<()>>>>,
    /// Of a far end that dials in at the place that is held.
    calls: Rc<RefCell<Option<Calls>>>,
}

impl Lease {
    pub fn new(all: Leases) -> Self {
        Self {
            all,
            held: Rc::default(),
            calls: Rc::default(),
        }
    }

    /// Whether `endpoint` leads to the place that this line has.
    pub fn is_for(&self, endpoint: &Endpoint) -> bool {
        self.holds(&self.all.of(endpoint))
    }

    pub fn is_anothers(&self, endpoint: &Endpoint) -> bool {
        let lock = self.all.of(endpoint);
        !self.holds(&lock) && lock.try_lock().is_err()
    }

    /// Gives up any other endpoint first, so that two lines never wait for each other.
    pub async fn take(&self, endpoint: &Endpoint) {
        let lock = self.all.of(endpoint);
        if !self.holds(&lock) {
            self.calls.take();
            self.held.take();
            let guard = lock.lock_owned().await;
            self.held.replace(Some(guard));
        }
    }

    /// Like `take`, but does not wait. Returns whether the line has the place.
    pub fn try_take(&self, endpoint: &Endpoint) -> bool {
        let lock = self.all.of(endpoint);
        if !self.holds(&lock) {
            self.calls.take();
            self.held.replace(lock.try_lock_owned().ok());
        }
        self.held.borrow().is_some()
    }

    /// `None` if the line's far end does not dial in.
    pub fn expect_calls(&self, line: Option<&DialIn>) -> io::Result<()> {
        if self.calls.borrow().as_ref().map(|it| &it.line) != line {
            let calls = line.map(|line| self.all.acceptors.calls_for(line));
            self.calls.replace(calls.transpose()?);
        }
        Ok(())
    }

    /// The next that may replace the connection from `old`, if there is one. Safe to cancel.
    pub async fn next_call(&self, old: Option<SocketAddr>) -> Call {
        poll_fn(|context| {
            let mut calls = self.calls.borrow_mut();
            while let Some(calls) = calls.as_mut()
                && let Poll::Ready(Some(call)) = calls.waiting.poll_recv(context)
            {
                if old.is_none_or(|old| calls.admit(old, &call)) {
                    return Poll::Ready(call);
                }
            }
            Poll::Pending
        })
        .await
    }

    pub fn refused_calls(&self) -> Option<RefusedCalls> {
        self.calls.borrow().as_ref().map(Calls::refused)
    }

    fn holds(&self, lock: &Arc<Mutex<()>>) -> bool {
        let held = self.held.borrow();
        held.as_ref()
            .is_some_and(|guard| Arc::ptr_eq(OwnedMutexGuard::mutex(guard), lock))
    }
}
