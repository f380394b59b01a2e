//! Topological sorting.

pub(crate) type Node = usize;

/// Nodes of which each must follow the next, and the last the first.
pub(crate) struct Cycle(pub Vec<Node>);

/// Orders `goals`, and all that must precede them, so that each node follows its `predecessors`.
///
/// This is a depth-first search with a stack of its own, since paths are as long as histories.
pub(crate) fn sort<I: Iterator<Item = Node>>(
    node_count: usize,
    goals: impl IntoIterator<Item = Node>,
    predecessors: impl Fn(Node) -> I,
) -> Result<Vec<Node>, Cycle> {
    let (mut entered, mut placed) = (vec![false; node_count], vec![false; node_count]);
    let (mut order, mut path) = (Vec::new(), Vec::new());
    for goal in goals {
        if !std::mem::replace(&mut entered[goal], true) {
            path.push((goal, predecessors(goal)));
        }
        while let Some((node, remaining)) = path.last_mut() {
            match remaining.find(|&next| !placed[next]) {
                None => {
                    placed[*node] = true;
                    order.push(*node);
                    path.pop();
                }
                Some(next) if entered[next] => {
                    let nodes = path.into_iter().map(|(node, _)| node);
                    return Err(Cycle(nodes.skip_while(|&node| node != next).collect()));
                }
                Some(next) => {
                    entered[next] = true;
                    path.push((next, predecessors(next)));
                }
            }
        }
    }
    Ok(order)
}
