//! A table of copies on any device, as memory has it.

use crate::address::{Span, SpanSet};
use crate::ahead::CopyIndex;
use crate::layout::{HotRun, HotTable};
use crate::volume::Result;
use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};
use std::sync::Arc;

/// What a write must tell, under one lock.
#[derive(Default)]
struct State {
    served: CopyIndex,
    /// The copies that are being made.
    arriving: CopyIndex,
    /// The homes whose copies have ended, while the stored table still names them.
    ended: SpanSet,
}

#[derive(Default)]
pub(in crate::volume) struct Table(RwLock<State>);

impl Table {
    pub fn new(table: HotTable) -> Self {
        Self(RwLock::new(State { served: CopyIndex::new(Arc::new(table)), ..State::default() }))
    }

    /// The copies that may be served. None ends while this is held.
    pub fn served(&self) -> MappedRwLockReadGuard<'_, CopyIndex> {
        RwLockReadGuard::map(self.0.read(), |state| &state.served)
    }

    /// The same, unless that would mean waiting.
    pub fn try_served(&self) -> Option<MappedRwLockReadGuard<'_, CopyIndex>> {
        self.0.try_read().map(|state| RwLockReadGuard::map(state, |state| &state.served))
    }

    pub fn current(&self) -> Arc<HotTable> {
        self.served().current()
    }

    /// Ends the copies of `homes`, also those that are being made.
    pub fn outdate(&self, homes: Span) {
        let state = self.0.read();
        if state.served.of(homes).chain(state.arriving.of(homes)).next().is_none() {
            return;
        }
        drop(state);
        let state = &mut *self.0.write();
        state.arriving.outdate(homes);
        state.served.of(homes).for_each(|run| drop(state.ended.insert(run.home)));
        state.served.outdate(homes);
    }

    pub fn has_ended(&self) -> bool {
        !self.0.read().ended.is_empty()
    }

    /// The homes whose copies have ended since this was last asked.
    pub fn take_ended(&self) -> SpanSet {
        std::mem::take(&mut self.0.write().ended)
    }

    /// From now on a write to the home of any of `runs` is noticed.
    pub fn expect(&self, runs: &[HotRun]) {
        self.0.write().arriving = CopyIndex::new(Arc::new(HotTable::new(runs.to_vec()).unwrap_or_default()));
    }

    /// Stops expecting a copy of `home`, and leaves any that it has.
    pub fn reject(&self, home: Span) {
        self.0.write().arriving.outdate(home);
    }

    /// Serves what `change` makes of the present copies and of those that have arrived, if it makes anything.
    pub fn change(
        &self,
        change: impl FnOnce(&HotTable, &HotTable) -> Result<Option<HotTable>>,
    ) -> Result<()> {
        let mut state = self.0.write();
        let (present, arrived) = (state.served.current(), std::mem::take(&mut state.arriving).current());
        if let Some(table) = change(&present, &arrived)? {
            state.served = CopyIndex::new(Arc::new(table));
        }
        Ok(())
    }
}
