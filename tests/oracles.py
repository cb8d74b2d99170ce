"""Plain, slow float64 NumPy versions of what the package computes."""

import itertools

import numpy as np
import scipy.special


def signs(codes):
    return np.where(np.asarray(codes) >= 0, 1, -1)


def distances(queries, database):
    return (np.shape(queries)[1] - signs(queries) @ signs(database).T) // 2


def relevance(query_labels, database_labels):
    if query_labels.ndim == 1:
        return query_labels[:, None] == database_labels[None]
    return query_labels.astype(int) @ database_labels.astype(int).T > 0


def search(queries, database, k):
    matrix = distances(queries, database)
    order = np.argsort(matrix, 1, kind="stable")[:, :k]
    return np.take_along_axis(matrix, order, 1), order


def ranked_relevance(queries, database, query_labels, database_labels):
    _, order = search(queries, database, len(database))
    return np.take_along_axis(relevance(query_labels, database_labels), order, 1)


def ap_of_list(hits, top_n, denominator):
    top = np.asarray(hits)[:top_n]
    total = (np.cumsum(top) / np.arange(1, len(top) + 1))[top].sum()
    divisor = {"retrieved": top.sum(), "relevant": sum(hits), "capped": min(len(top), sum(hits))}
    return total / max(divisor[denominator], 1)


def average_precision(*ranking, top_n=None, denominator="retrieved"):
    return np.array([ap_of_list(hits, top_n, denominator) for hits in ranked_relevance(*ranking)])


def tie_orders(distance, relevant):
    """Every arrangement of relevant and other items within the groups of ties."""
    groups = []
    for level in np.unique(distance):
        n, r = (distance == level).sum(), relevant[distance == level].sum()
        groups.append([np.isin(np.arange(n), c) for c in itertools.combinations(range(n), r)])
    return [np.concatenate(order) for order in itertools.product(*groups)]


def enumerated_ap(queries, database, query_labels, database_labels, *, top_n, denominator):
    rows = zip(distances(queries, database), relevance(query_labels, database_labels), strict=True)
    return np.array(
        [np.mean([ap_of_list(o, top_n, denominator) for o in tie_orders(*row)]) for row in rows]
    )


def distance_ratios(codes, member):
    member = member[:, member.any(0)]
    centers = np.array([codes[column].mean(0) for column in member.T])
    squared = ((codes[:, None] - centers[None]) ** 2).sum(-1)
    rows = [(d, m) for d, m in zip(squared, member, strict=True) if m.any()]
    own = np.array([d[m].mean() for d, m in rows])
    nearest = np.array([d[~m].min(initial=np.inf) for d, m in rows])
    between = np.mean([((a - b) ** 2).sum() for a, b in itertools.permutations(centers, 2)])
    return own.mean() / between, (own / nearest).mean()


# Losses, with their default settings: u [N, K], multi-hot y [N, C], class vectors p [C, K].


def cos(a, b):
    return a @ b / np.linalg.norm(a) / np.linalg.norm(b)


def softplus(x):
    return np.logaddexp(0, x)


def mean(values):
    return np.mean(values) if len(values) else 0.0


def hinges(zeta, delta=0.2):
    return (lambda c: max(1 - delta - c, 0)), (lambda c: max(c - zeta - delta, 0))


def anchor(u, y, p, positive, negative):
    def side(c, rows, term):
        return np.log1p(sum(term(cos(h, p[c])) for h in u[rows]))

    pull = [side(c, y[:, c], positive) for c in range(len(p)) if y[:, c].any()]
    return mean(pull) + mean([side(c, ~y[:, c], negative) for c in range(len(p))])


def proxy_anchor(u, y, p, zeta):
    return anchor(u, y, p, lambda c: np.exp(16 * (0.1 - c)), lambda c: np.exp(16 * (0.1 + c)))


def hhf_proxy_anchor(u, y, p, zeta):
    pos, neg = hinges(zeta)
    return anchor(u, y, p, lambda c: np.expm1(16 * pos(c)), lambda c: np.expm1(16 * neg(c)))


def nca(u, y, p, positive, negative):
    total = 0.0
    for h, own in zip(u, y, strict=True):
        total += sum(positive(cos(h, q)) for q in p[own])
        total += np.log(sum(np.exp(negative(cos(h, q))) for q in p[~own]) or 1)
    return total


def proxy_nca(u, y, p, zeta):
    return nca(u, y, p, lambda c: 1 - c, lambda c: c)


def hhf_proxy_nca(u, y, p, zeta):
    return nca(u, y, p, *hinges(zeta))


def pair_values(u, y, measure):
    """The measure over similar pairs, and over the others."""
    pairs = list(itertools.permutations(range(len(u)), 2))
    return [
        np.array([measure(u[i], u[j]) for i, j in pairs if (y[i] & y[j]).any() == similar])
        for similar in (True, False)
    ]


def dhn(u, y, p, zeta):
    same, other = pair_values(u, y, cos)
    return mean(softplus(same) - same) + mean(softplus(other))


def hhf_dhn(u, y, p, zeta):
    same, other = pair_values(u, y, cos)
    return mean(np.maximum(0.8 - same, 0)) + mean(np.maximum(other - zeta - 0.2, 0))


def hyp2(u, y, p, zeta):
    c = np.array([[cos(h, q) for q in p] for h in u])
    several = y.sum(1) > 1
    _, other = pair_values(u[several], y[several], cos)
    proxies = mean(1 - c[y]) + mean(np.maximum(c[~y] - zeta, 0))
    return proxies + 0.5 * mean(np.maximum(other - zeta, 0))


def hashnet(u, y, p, zeta):
    same, other = pair_values(np.tanh(u), y, lambda a, b: 10 / len(a) * a @ b)
    return mean(softplus(same) - same) + mean(softplus(other))


def dpsh(u, y, p, zeta):
    same, other = pair_values(u, y, lambda a, b: a @ b / 2)
    return mean([*(softplus(same) - same), *softplus(other)]) + 0.1 * np.mean((u - signs(u)) ** 2)


def dch(u, y, p, zeta):
    def d(a, b):
        return len(a) / 2 * (1 - min(cos(a, b), 0.99))

    same, other = pair_values(u, y, d)
    corners = [np.log1p(d(np.abs(h), np.ones(len(h))) / 20) for h in u]
    cauchy = mean(np.log(same / 20) + np.log1p(20 / same)) + mean(np.log1p(20 / other))
    return cauchy + 0.1 * mean(corners)


def triplets(u, y, cost):
    anchors = []
    for a in range(len(u)):
        same = [i for i in range(len(u)) if i != a and (y[a] & y[i]).any()]
        other = [i for i in range(len(u)) if i != a and i not in same]
        if same and other:
            anchors.append(mean([cost(u[a], u[i], u[j]) for i in same for j in other]))
    return mean(anchors)


def dtsh(u, y, p, zeta):
    ranking = triplets(u, y, lambda a, near, far: softplus(5 + a @ far - a @ near))
    return ranking + np.mean((u - signs(u)) ** 2)


def dnnh(u, y, p, zeta):
    def cost(a, near, far):
        return max(1 + ((a - near) ** 2).sum() - ((a - far) ** 2).sum(), 0)

    return triplets(1 / (1 + np.exp(-u)), y, cost)


def cross_entropy(logits, y):
    log_chances = logits - np.log(np.exp(logits).sum(1, keepdims=True))
    return mean([-row[own].mean() for row, own in zip(log_chances, y, strict=True) if own.any()])


def orthohash(u, y, p, zeta):
    return cross_entropy(8 * (np.array([[cos(h, q) for q in p] for h in u]) - 0.2 * y), y)


def dcwh(u, y, p, zeta):
    gaussian = cross_entropy(-((u[:, None] - p[None]) ** 2).sum(-1) / 2, y)
    cube = np.mean(np.maximum(np.abs(u) - 1.1, 0))
    return gaussian + 10 * cube + 0.01 * np.mean((u - signs(u)) ** 2)


def csq(u, y, p, zeta):
    h, target = np.tanh(u[y.any(1)]), (signs(y[y.any(1)] @ p) + 1) / 2
    entropy = -(target * np.log((1 + h) / 2) + (1 - target) * np.log((1 - h) / 2))
    return entropy.mean() + 1e-4 * np.mean((np.abs(h) - 1) ** 2)


def cnnh(u, y, p, zeta):
    return np.mean((u[y.any(1)] - signs(y[y.any(1)] @ p)) ** 2)


def dsdh(u, y, p, zeta, eta=55):
    start, b = signs(u), np.zeros_like(u)
    w = np.linalg.inv(start.T @ start + 0.1 * np.eye(u.shape[1])) @ start.T @ y
    for _, k in itertools.product(range(10), range(u.shape[1])):
        others = np.arange(u.shape[1]) != k
        b[:, k] = signs(eta * u[:, k] + y @ w[k] - b[:, others] @ w[others] @ w[k])
    return dpsh(u, y, p, zeta) + 0.1 * np.mean((u - b) ** 2 - (u - start) ** 2)


def idcwh(u, y, p, zeta):
    gaussian = cross_entropy(-((u[:, None] - p[None]) ** 2).sum(-1) / 2, y)
    own, other = [], []
    for c, d in itertools.product(np.flatnonzero(y.any(0)), range(len(p))):
        t = u.shape[1] / 2 * cos(signs(signs(u[y[:, c]]).sum(0)), p[d])
        (own if c == d else other).append(softplus(t) - (c == d) * t)
    return gaussian + mean(own) + mean(other) + 0.01 * np.mean((u - signs(u)) ** 2)


def canonical_correlation(a, b):
    """By the singular values of Σaa^−½ Σab Σbb^−½."""

    def whitened(x):
        x = (x - x.mean(0)) / len(x) ** 0.5
        values, vectors = np.linalg.eigh(x.T @ x + 1e-3 * np.eye(x.shape[1]))
        return x @ vectors / values**0.5

    correlations = np.linalg.svd(whitened(a).T @ whitened(b), compute_uv=False)
    return (np.sqrt(correlations**2 + 1e-3) - 1e-3**0.5).sum()


def dcch(u, y, p, zeta):
    return -canonical_correlation(u, y)


def dcsh(u, y, p, zeta):
    h, tie_break = np.tanh(u), np.random.RandomState(0).choice([-1.0, 1.0], u.shape[1])
    own = np.where(y @ p == 0, tie_break, np.sign(y @ p))
    scores = np.exp(h @ p.T / u.shape[1] ** 0.5)
    scores /= scores.sum(1, keepdims=True)
    return -canonical_correlation(h, own) - canonical_correlation(scores, y)


def sdc(codes, features):
    half = len(codes) // 2

    def cosines(x):
        x = x / np.linalg.norm(x, axis=1, keepdims=True)
        return (x[:half] * x[half : 2 * half]).sum(1)

    targets = 2 * scipy.special.betaincinv(5, 5, (np.arange(half) + 0.5) / half) - 1
    alignment = np.abs(codes).sum(1) / np.linalg.norm(codes, axis=1) / codes.shape[1] ** 0.5
    ranked = cosines(codes)[np.argsort(cosines(features))]
    return np.abs(ranked - targets).mean() + (1 - alignment).mean()


def combined_order(code, detail, codes, details, code_weight, advisers=0):
    """All rows of ±1 `codes` and `details`, for a query's real values."""
    if advisers:
        alike = combined_order(code, detail, codes, details, 0.3)[:advisers]
        code = code / np.abs(code).mean() + codes[alike].mean(0)

    def cost(query, items):
        weights = np.minimum(np.round(1.25 * np.abs(query) / np.abs(query).mean()), 3)
        return ((items != signs(query)) * weights).sum(1), weights.sum()

    (coarse, coarse_most), (fine, fine_most) = cost(code, codes), cost(detail, details)
    total = 64 * fine + round(64 * code_weight * fine_most / coarse_most) * coarse
    total += (details != signs(detail)).sum(1)
    return np.argsort(total, kind="stable")
