//! The disk space that all pulls share, for their downloads and for what they have unpacked.
//!
//! Bytes are counted as they are written, so a size that a manifest merely states takes nothing.
//! A pull that finds no room fails, since pulls that waited for each other's room would never end.

use std::collections::HashMap;
use std::sync::Arc;

use bytesize::ByteSize;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::error::{Error, Result};

pub(crate) struct InFlight {
    limit: u64,
    tenant_limit: u64,
    by_tenant: Mutex<HashMap<String, u64>>,
    /// Told whenever a pull finds no room.
    pub(crate) shortage: Notify,
}

/// Bytes that count until this is dropped.
pub(crate) struct Claim {
    in_flight: Arc<InFlight>,
    tenant: String,
    bytes: u64,
}

impl InFlight {
    /// A tenant has room for the largest image, both as downloaded and as unpacked.
    pub(crate) fn new(cache_size: u64) -> Arc<Self> {
        Arc::new(Self {
            limit: cache_size.saturating_mul(3),
            tenant_limit: cache_size.saturating_mul(2),
            by_tenant: Mutex::default(),
            shortage: Notify::new(),
        })
    }

    pub(crate) fn claim(self: &Arc<Self>, tenant: &str) -> Claim {
        Claim { in_flight: self.clone(), tenant: tenant.into(), bytes: 0 }
    }
}

impl Claim {
    /// An empty claim for the same tenant.
    pub(crate) fn another(&self) -> Self {
        self.in_flight.claim(&self.tenant)
    }

    pub(crate) fn grow(&mut self, bytes: u64) -> Result<()> {
        let InFlight { limit, tenant_limit, by_tenant, shortage } = &*self.in_flight;
        let mut by_tenant = by_tenant.lock();
        let own = by_tenant.get(&self.tenant).copied().unwrap_or(0);
        let (whose, limit) = if bytes > tenant_limit - own {
            ("this tenant's", tenant_limit)
        } else if bytes > limit - by_tenant.values().sum::<u64>() {
            ("all", limit)
        } else {
            by_tenant.insert(self.tenant.clone(), own + bytes);
            self.bytes += bytes;
            return Ok(());
        };
        shortage.notify_waiters();
        Err(Error::Unavailable(format!("{whose} pulls would take over {}", ByteSize(*limit))))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut by_tenant = self.in_flight.by_tenant.lock();
        if let Some(own) = by_tenant.get_mut(&self.tenant) {
            *own -= self.bytes;
        }
        by_tenant.retain(|_, own| *own > 0);
    }
}
