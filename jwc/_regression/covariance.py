"""Covariance from the observed information, and its robust forms."""

import numpy as np

from jwc._estimation.optimiser import Optimum
from jwc._estimation.problem import Problem


def cluster_sums(problem: Problem, theta: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    sums, start = np.zeros((clusters.max() + 1, len(theta))), 0
    for rows, scores in problem.scores(theta):
        np.add.at(sums, clusters[start : start + len(rows)], scores * rows.columns["weight"][:, None])
        start += len(rows)
    return sums


def influence_matrix(problem: Problem, found: Optimum) -> np.ndarray:
    """Takes a row's score to the derivative of the reported parameters in its weight."""
    return found.whitener @ (problem.coordinates.jacobian(found.theta) @ found.whitener).T


def covariance_of(problem: Problem, found: Optimum, cov_type: str, clusters: np.ndarray | None) -> np.ndarray:
    """Of the parameters as reported."""
    coordinates = problem.coordinates
    root = coordinates.jacobian(found.theta) @ found.whitener
    if cov_type == "nonrobust":
        return root @ root.T
    influence = influence_matrix(problem, found)
    if clusters is None:
        parts = (
            (scores @ influence) * np.sqrt(rows.columns["weight"])[:, None]
            for rows, scores in problem.scores(found.theta)
        )
        return np.sum(problem.gather(sum(part.T @ part for part in parts)), axis=0)
    sums = cluster_sums(problem, found.theta, clusters) @ influence
    # The small-sample correction of statsmodels and Stata.
    size = max(problem.survey.weight, problem.survey.rows)
    correction = len(sums) / (len(sums) - 1) * (size - 1) / max(size - np.trace(coordinates.free()), 1)
    return correction * sums.T @ sums
