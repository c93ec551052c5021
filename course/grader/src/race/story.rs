//! Explaining an interleaving in two columns.

use kit::machine::Operation;

use super::history::{self, Access, Action, Event};
use super::schedule::History;
use super::world::Subject;
use super::{Party, Rival, Verb};
use crate::memory;
use crate::picture::Columns;

/// How many of a party's steps are shown on each side of one that matters.
const CONTEXT: usize = 2;
/// How many callers of a racing access are named.
const MAX_CALLERS: usize = 3;

pub struct Story<'a> {
    history: &'a History,
    subject: &'a dyn Subject,
    rival: Rival,
    /// The indices of the two accesses of a data race, if there is one.
    race: Option<[usize; 2]>,
}

impl<'a> Story<'a> {
    pub fn new(history: &'a History, subject: &'a dyn Subject, rival: Rival) -> Self {
        Self { history, subject, rival, race: history::data_race(&history.events, rival) }
    }

    fn events(&self) -> &[Event] {
        &self.history.events
    }

    fn name(&self, party: Party) -> &'static str {
        match (party, self.rival) {
            (Party::Task, Rival::Cpu) => "CPU 0",
            (Party::Rival, Rival::Cpu) => "CPU 1",
            (Party::Task, Rival::Handler) => "A task on CPU 0",
            (Party::Rival, Rival::Handler) => "An interrupt handler on CPU 0",
        }
    }

    /// The narrower of the two racing accesses, which the story calls X.
    fn raced(&self) -> Option<Access> {
        let accesses =
            self.race?.into_iter().filter_map(|index| match self.events()[index].action {
                Action::Access(access) => Some(access),
                _ => None,
            });
        accesses.min_by_key(|access| access.bytes)
    }

    /// The indices of the events that mean something to a reader.
    fn steps(&self) -> Vec<usize> {
        let raced = self.raced();
        let mut last = [None; 2];
        let is_step = |&index: &usize| {
            let Event { party, action } = self.events()[index];
            let is_shown = match action {
                Action::Access(access) => raced.is_some_and(|raced| raced.overlaps(access)),
                Action::Kit(Operation::Mask | Operation::Unmask) => false,
                _ => true,
            };
            let last = &mut last[party as usize];
            let is_repeated = match (*last, action) {
                (Some(Action::Spin(spun)), Action::Atomic { operation, is_stale }) => {
                    !(is_stale && spun == operation.address)
                }
                (_, Action::Return(_) | Action::Below(_)) => false,
                (last, _) => last == Some(action) && !self.is_in_race(index),
            };
            if is_shown && !is_repeated {
                *last = Some(action);
            }
            is_shown && !is_repeated
        };
        (0..self.events().len()).filter(is_step).collect()
    }

    fn is_in_race(&self, index: usize) -> bool {
        self.race.is_some_and(|race| race.contains(&index))
    }

    /// The events that the failure turns on: the race, each wait, and how the awaited lock was taken.
    fn causes(&self) -> Vec<usize> {
        let mut causes = Vec::from_iter(self.race.into_iter().flatten());
        for party in [Party::Task, Party::Rival] {
            let wait = self.events().iter().enumerate().rev().find_map(|(index, event)| {
                let (Action::Block(address) | Action::Spin(address)) = event.action else {
                    return None;
                };
                (event.party == party).then_some((index, address))
            });
            let Some((index, address)) = wait else { continue };
            let takes = |event: &Event| match event.action {
                Action::Kit(Operation::Lock(lock)) => lock == address,
                Action::Atomic { operation, .. } => operation.address == address,
                _ => false,
            };
            let taken = self.events()[..index].iter().rposition(|e| e.party != party && takes(e));
            causes.extend(taken.into_iter().chain([index]));
        }
        causes
    }

    /// The table. Steps that are far from a switch and from every cause are left out.
    pub fn columns(&self) -> Columns {
        let (steps, causes) = (self.steps(), self.causes());
        let party = |at: usize| steps.get(at).map(|&index| self.events()[index].party);
        let anchors = Vec::from_iter((0..steps.len()).filter(|&at| {
            causes.contains(&steps[at])
                || party(at) != party(at + 1)
                || party(at) == Some(Party::Task) && party(at.wrapping_sub(1)) != party(at)
        }));
        let mut columns = Columns::new([Party::Task, Party::Rival].map(|p| self.name(p).into()));
        let (mut variables, mut verbs, mut is_skipping) = (Vec::new(), [Verb::Drain; 2], false);
        for (at, &index) in steps.iter().enumerate() {
            let Event { party: own, action } = self.events()[index];
            let is_near =
                |&anchor: &usize| anchor.abs_diff(at) <= CONTEXT && party(anchor) == Some(own);
            if let Action::Start(call) = action {
                verbs[own as usize] = call.verb;
                columns.row(own as usize, call.describe(self.subject));
            } else if anchors.iter().any(is_near) {
                let line = self.history.stacks.get(index).map(|stack| stack.line());
                let text = describe(action, verbs[own as usize], &mut variables);
                let mark = if self.is_in_race(index) { "  <-- race" } else { "" };
                let row = format!("{} {text}{mark}", line.unwrap_or_default());
                columns.row(own as usize, format!("  {}", row.trim_start()));
            } else {
                if !std::mem::replace(&mut is_skipping, true) {
                    columns.row(own as usize, "  ...".into());
                }
                continue;
            }
            is_skipping = false;
        }
        columns
    }

    /// Says what X is, and where and under what protection each party touched it.
    pub fn race_in_full(&self) -> String {
        let (Some(race), Some(raced)) = (self.race, self.raced()) else { return String::new() };
        let ((state, name), address) = (self.subject.state(), raced.address);
        let mut text = match memory::physical(std::ptr::without_provenance(address)) {
            at @ ..memory::BYTES => format!("\nX is the memory at {at:#x}.\n"),
            _ if address.wrapping_sub(state.addr()) < state.len() => {
                format!("\nX is a part of the `{name}` struct.\n")
            }
            _ => "\nX is a static variable.\n".to_owned(),
        };
        for index in race {
            let Event { party, action } = self.events()[index];
            let (mut locks, mut is_masked) = (0, false);
            for event in self.events()[..index].iter().filter(|event| event.party == party) {
                match event.action {
                    Action::Kit(Operation::Lock(_)) => locks += 1,
                    Action::Kit(Operation::Unlock(_)) => locks -= 1,
                    Action::Kit(Operation::Mask) => is_masked = true,
                    Action::Kit(Operation::Unmask) => is_masked = false,
                    _ => {}
                }
            }
            let protection = match (locks, is_masked) {
                (1.., _) => "while it holds a `Lock`",
                (_, true) => "inside `with`, and holds no `Lock`",
                (_, false) => "outside `with`, and holds no `Lock`",
            };
            let does = describe(action, Verb::Drain, &mut Vec::new());
            text += &format!("{} {does} {protection},\n", self.name(party));
            let places = self.history.stacks.get(index).map(|stack| stack.places());
            for (depth, place) in places.iter().flatten().take(1 + MAX_CALLERS).enumerate() {
                text += &format!("    {} {place}\n", if depth == 0 { "in" } else { "called from" });
            }
        }
        text
    }
}

/// One step of a call of `verb`, in words. `variables` has the locks and atomics named so far.
fn describe(action: Action, verb: Verb, variables: &mut Vec<usize>) -> String {
    let mut letter = |address: usize| {
        let known = variables.iter().position(|&known| known == address);
        let number = known.unwrap_or(variables.len());
        variables.extend(known.is_none().then_some(address));
        (b'A' + (number % 23) as u8) as char
    };
    match action {
        Action::Return(Some(at @ ..memory::BYTES)) => format!("returns {at:#x}"),
        Action::Return(Some(_)) => "returns a wild pointer".into(),
        Action::Return(None) if verb == Verb::Alloc => "returns no block".into(),
        Action::Return(None) => "returns".into(),
        Action::Access(Access { writes: true, .. }) => "writes X".into(),
        Action::Access(_) => "reads X".into(),
        Action::Atomic { operation, .. } => {
            let does = match (operation.reads, operation.writes) {
                (true, true) => "updates",
                (true, false) => "loads",
                (false, _) => "stores",
            };
            format!("{does} atomic {} ({})", letter(operation.address), operation.ordering.name())
        }
        Action::Fence(ordering) => format!("fence ({})", ordering.name()),
        Action::Kit(Operation::Lock(lock)) => format!("takes lock {}", letter(lock)),
        Action::Kit(Operation::Unlock(lock)) => format!("releases lock {}", letter(lock)),
        Action::Kit(Operation::EnterWith(_)) => "enters `with`".into(),
        Action::Kit(Operation::LeaveWith(_)) => "leaves `with`".into(),
        Action::Below(method) => format!("calls {method}"),
        Action::Block(lock) => format!("waits for lock {}", letter(lock)),
        Action::Spin(address) => format!("spins on atomic {}", letter(address)),
        Action::Start(_) | Action::Kit(Operation::Mask | Operation::Unmask) => String::new(),
    }
}
