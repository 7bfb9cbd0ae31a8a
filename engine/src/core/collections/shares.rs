use super::Map;

/// A client, for the purpose of limits: its token's group, or else its session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Owner(pub(crate) u64);

/// Who holds how much of a bounded table. A client may hold only as much as it leaves free, so one
/// alone gets half, and a few that take all they can still leave room for the next.
#[derive(Default)]
pub(crate) struct Shares {
    held: Map<Owner, u64>,
    total: u64,
}

impl Shares {
    #[inline]
    pub(crate) fn allows(&self, owner: Owner, more: u64, limit: u64) -> bool {
        // The first row is not counted, so that a limit of one admits it.
        let with = |own: u64| (own + more).saturating_sub(1) + self.total + more <= limit;
        more == 0 || with(self.total) || with(self.held.get(&owner).copied().unwrap_or(0))
    }

    /// Why [`Self::allows`] said no.
    pub(crate) fn explain(&self, owner: Owner, limit: u64, what: &str) -> String {
        let (own, total) = (self.held.get(&owner).copied().unwrap_or(0), self.total);
        format!(
            "the engine has a limit of {limit} {what}, and a client may take only as many as it \
             leaves free: {total} are taken, {own} of them by this client"
        )
    }

    pub(crate) fn take(&mut self, owner: Owner, amount: u64) {
        *self.held.entry(owner).or_default() += amount;
        self.total += amount;
    }

    pub(crate) fn give_back(&mut self, owner: Owner, amount: u64) {
        self.total -= amount;
        match self.held.get_mut(&owner) {
            Some(held) if *held > amount => *held -= amount,
            _ => _ = self.held.remove(&owner),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_greedy_client_gets_half_of_what_the_others_left() {
        let mut shares = Shares::default();
        let taken = [1, 2, 3].map(Owner).map(|owner| {
            let take = || shares.allows(owner, 1, 1000).then(|| shares.take(owner, 1));
            std::iter::from_fn(take).count()
        });
        assert_eq!(taken, [500, 250, 125]);
        shares.give_back(Owner(1), 500);
        assert!(shares.allows(Owner(1), 313, 1000) && !shares.allows(Owner(1), 314, 1000));
    }
}
