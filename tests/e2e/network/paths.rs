//! Every layout carries connections, and moves them.

use handoff_lab::{Layout, Recipe, Stack};

use super::*;

in_every_mode!(one_switch);
fn one_switch(recipe: Recipe) {
    let vips = vec!["10.77.0.100", "fd77::64", "10.77.0.101"];
    let cluster = recipe.stack(Stack::Dual).set("service.vips", vips).start().unwrap();
    assert_serves(&cluster);
    assert_no_fallback(&backends(&cluster));
}

in_every_mode!(ipv6_alone: l42 L42 Native, l43 L43 Generic);
fn ipv6_alone(recipe: Recipe) {
    let cluster = recipe.layout(Layout::Routed).stack(Stack::V6).start().unwrap();
    assert_serves(&cluster);
    assert_no_fallback(&backends(&cluster));
}
