//! Finds the routes and queues that earlier ones leave no job.

use super::Rules;

pub(super) fn warnings(rules: &Rules) -> Vec<String> {
    let mut warnings = Vec::new();
    for (index, route) in rules.routes.iter().enumerate() {
        let earlier = |count: usize| rules.routes[..count].iter().map(|route| &route.query);
        if route.query.is_covered_by(earlier(index)) {
            let by = (1..index).find(|&count| route.query.is_covered_by(earlier(count)));
            let by = by.unwrap_or(index);
            warnings.push(format!(
                "route {} ({}) is shadowed by route {by} ({}), which matches its jobs first; \
                 move it up or remove it",
                index + 1,
                route.query,
                rules.routes[by - 1].query,
            ));
        }
    }

    let stops = rules.routes.iter().position(|r| r.target.is_none() || r.query.matches_all());
    let takes_all = stops.filter(|&index| rules.routes[index].target.is_some());
    for (index, queue) in rules.queues.iter().enumerate() {
        let earlier = rules.queues[..index].iter().find(|earlier| earlier.covers(queue));
        let (by, advice) = match (takes_all, earlier) {
            _ if rules.is_route_target(&queue.name) => continue,
            (Some(route), _) => (format!("route {} (*)", route + 1), "give it a route"),
            (None, Some(earlier)) => (
                format!("queue `{}`", earlier.name),
                "list it first, or narrow the other with allow_unmatched = false",
            ),
            (None, None) => continue,
        };
        warnings.push(format!(
            "queue `{}` is shadowed by {by}, so only jobs that name it reach it; {advice}",
            queue.name
        ));
    }
    warnings
}
