//! Weighted Maglev hashing (Eisenbud et al., NSDI 2016).
//!
//! Every back-end has its own order of preference among the table's entries, and they take turns to
//! claim their favourite free one. Shares are exact, and a change of members moves few other entries.

use handoff_user::xdp::MAGLEV_SIZE;

/// The table: for each entry, an index into `backends`, which are names with weights. It depends on
/// those alone and not on their order, so that all forwarders agree.
pub fn table(backends: &[(&str, u32)]) -> Vec<u16> {
    let mut claimants: Vec<Claimant> = (0..).zip(backends).map(Claimant::new).collect();
    claimants.sort_by_key(|claimant| claimant.name);
    let heaviest = claimants.iter().map(|claimant| claimant.weight).max().unwrap_or(0);
    let mut table = vec![None; MAGLEV_SIZE];
    let mut free = if heaviest == 0 { 0 } else { MAGLEV_SIZE };
    while free > 0 {
        for claimant in &mut claimants {
            claimant.credit += claimant.weight;
            if claimant.credit >= heaviest && free > 0 {
                claimant.credit -= heaviest;
                claimant.claim(&mut table);
                free -= 1;
            }
        }
    }
    table.into_iter().flatten().collect()
}

struct Claimant<'a> {
    index: u16,
    name: &'a str,
    weight: u32,
    credit: u32,
    next: usize,
    step: usize,
}

impl<'a> Claimant<'a> {
    fn new((index, &(name, weight)): (u16, &(&'a str, u32))) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = *blake3::hash(name.as_bytes()).as_bytes();
        let next = u32::from_le_bytes([a, b, c, d]) as usize % MAGLEV_SIZE;
        // The size is prime, so any such step visits every entry.
        let step = u32::from_le_bytes([e, f, g, h]) as usize % (MAGLEV_SIZE - 1) + 1;
        Self { index, name, weight, credit: 0, next, step }
    }

    fn claim(&mut self, table: &mut [Option<u16>]) {
        while table[self.next].is_some() {
            self.next = (self.next + self.step) % MAGLEV_SIZE;
        }
        table[self.next] = Some(self.index);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owners<'a>(backends: &[(&'a str, u32)]) -> Vec<&'a str> {
        table(backends).into_iter().map(|index| backends[usize::from(index)].0).collect()
    }

    #[test]
    fn shares_follow_the_weights() {
        let backends = [("a", 1), ("b", 2), ("c", 5)];
        let owners = owners(&backends);
        assert_eq!(owners.len(), MAGLEV_SIZE);
        for (name, weight) in backends {
            let share = owners.iter().filter(|owner| **owner == name).count();
            assert!(share.abs_diff(MAGLEV_SIZE * weight as usize / 8) <= 1, "{name} has {share}");
        }
    }

    #[test]
    fn the_order_in_the_file_does_not_matter() {
        assert_eq!(
            owners(&[("a", 1), ("b", 2), ("c", 1)]),
            owners(&[("c", 1), ("a", 1), ("b", 2)])
        );
    }

    #[test]
    fn removing_a_backend_moves_little_besides_its_own_share() {
        let names: Vec<String> = (0..10).map(|number| format!("b{number}")).collect();
        let backends: Vec<(&str, u32)> = names.iter().map(|name| (name.as_str(), 1)).collect();
        let (before, after) = (owners(&backends), owners(&backends[1..]));
        let moved =
            before.iter().zip(&after).filter(|(was, is)| was != is && **was != "b0").count();
        assert!(moved < MAGLEV_SIZE / 100, "{moved} entries moved");
    }
}
