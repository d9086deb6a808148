"""A node's local step (5a): its own costs plus a quadratic pull toward a target.

CVXPY compiles the node's model once. After that only the linear term changes, so the solver's
data is updated in place: OSQP for a QP and Clarabel for cones. ECOS, if it is installed, goes
through CVXPY, when it is chosen and when the others fail.
"""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from lemd.clearing.solvers import answer_error, check_local_solver, has_ecos
from lemd.market.assets.base import Expression
from lemd.market.public import LocalSolver
from lemd.market.timeline import Floats


class NoSolutionError(Exception):
    """No solver found a point that keeps the node's own limits."""


def _narrow(matrix: Any) -> Any:
    """The matrix with the 32-bit indices that OSQP needs."""
    found = sparse.csc_matrix(matrix)
    found.indices, found.indptr = found.indices.astype(np.int32), found.indptr.astype(np.int32)
    return found


def _accepted(found: Any) -> Floats | None:
    # On degenerate cones a right answer often comes with a poor status; residuals decide.
    return np.array(found.x) if answer_error(found) < 1e-6 else None


def _root(quadratic: Any) -> Any:
    """A sparse F with FᵀF = `quadratic`. Only variables that it couples need a dense block."""
    diagonal = quadratic.diagonal()
    coupled = np.asarray(abs(quadratic - sparse.diags(diagonal)).sum(axis=1)).ravel() > 0
    pick = sparse.eye(len(diagonal), format="csr")
    alone = (diagonal > 0) & ~coupled
    rows = [sparse.diags(np.sqrt(diagonal * alone), format="csr")[alone]]
    if coupled.any():
        values, vectors = np.linalg.eigh((pick[coupled] @ quadratic @ pick[coupled].T).toarray())
        kept = values > 1e-12 * values.max()
        rows.append(sparse.csr_matrix((vectors[:, kept] * np.sqrt(values[kept])).T) @ pick[coupled])
    return sparse.vstack(rows, format="csr")


class LocalProblem:
    """min cost + Σ ρ/2·(x - target)², where x is `variables` end to end.

    Everything here is in units of `power_kw` and `price`, so that the solvers' tolerances mean
    the same in every market.
    """

    def __init__(
        self,
        cost: Expression,
        constraints: list[Expression],
        variables: list[Expression],
        penalty: Floats,
        power_kw: float,
        price: float,
        solver: LocalSolver,
    ) -> None:
        check_local_solver(solver)
        self._problem = cp.Problem(cp.Minimize(cost), constraints)
        self._power_kw, self._solver = power_kw, solver
        data, _, _ = self._problem.get_problem_data(cp.CLARABEL, solver_opts={})
        self._start = data["param_prob"].var_id_to_col
        self._columns = np.concatenate([self._start[v.id] + np.arange(v.size) for v in variables])
        size = len(data["c"])
        self._own = data.get("P", sparse.csc_matrix((size, size))) * (power_kw / price)
        self._linear, self._matrix = data["c"] / price, _narrow(data["A"])
        self._bound, self._cones = data["b"] / power_kw, data["dims"]
        self._found = np.zeros(size)
        self.set_penalty(penalty)

    def set_penalty(self, penalty: Floats) -> None:
        """Each solver scales the problem when it is set up, so each starts anew."""
        pull = sparse.csc_matrix((penalty, (self._columns, self._columns)), shape=self._own.shape)
        self._penalty, self._quadratic = penalty, _narrow(sparse.triu(self._own + pull))
        for solver in ("_osqp", "_clarabel", "_ecos"):
            vars(self).pop(solver, None)
        self._attempts = [self._by_clarabel, self._by_refined_clarabel]
        if has_ecos():
            self._attempts.append(self._by_ecos)
        if not self._cones.soc:
            self._attempts.insert(0, self._by_osqp)
        elif self._solver == "ecos":
            self._attempts.reverse()

    def solve(self, target: Floats) -> Floats:
        linear = self._linear.copy()
        linear[self._columns] -= self._penalty * target
        for attempt in self._attempts:
            found = attempt(linear, target)
            if found is not None:
                self._found = found
                return np.take(found, self._columns)
        raise NoSolutionError

    def keep(self) -> None:
        """Put the last solution into the model's CVXPY variables, in kW."""
        for variable in self._problem.variables():
            if variable.id in self._start:
                values = self._found[self._start[variable.id] :][: variable.size] * self._power_kw
                variable.save_value(values.reshape(variable.shape, order="F"))

    @cached_property
    def _osqp(self) -> Any:
        import osqp

        lower = np.where(np.arange(len(self._bound)) < self._cones.zero, self._bound, -np.inf)
        solver = osqp.OSQP()
        settings = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 400, "check_termination": 10}
        problem = (self._quadratic, self._linear, self._matrix, lower, self._bound)
        solver.setup(*problem, verbose=False, adaptive_rho_interval=20, **settings)
        return solver

    def _by_osqp(self, linear: Floats, target: Floats) -> Floats | None:
        self._osqp.update(q=linear)
        found = self._osqp.solve(raise_error=False)
        if found.info.status == "solved":
            return np.array(found.x)
        # A problem that is hard for a first-order method once will be so again.
        self._attempts = [attempt for attempt in self._attempts if attempt != self._by_osqp]
        return None

    def _new_clarabel(self, linear: Floats, *, refined: bool) -> Any:
        cones = [
            clarabel.ZeroConeT(self._cones.zero),
            clarabel.NonnegativeConeT(self._cones.nonneg),
        ]
        cones += [clarabel.SecondOrderConeT(size) for size in self._cones.soc]
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = settings.chordal_decomposition_enable = False
        settings.max_threads, settings.direct_solve_method = 1, "qdldl"
        settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
        settings.iterative_refinement_enable = refined
        problem = (self._quadratic, linear, self._matrix, self._bound)
        return clarabel.DefaultSolver(*problem, cones, settings)

    @cached_property
    def _clarabel(self) -> Any:
        return self._new_clarabel(self._linear, refined=False)

    def _by_clarabel(self, linear: Floats, target: Floats) -> Floats | None:
        self._clarabel.update(q=linear)
        return _accepted(self._clarabel.solve())

    def _by_refined_clarabel(self, linear: Floats, target: Floats) -> Floats | None:
        """Slower, as it scales the problem anew and refines each Newton step."""
        return _accepted(self._new_clarabel(linear, refined=True).solve())

    @cached_property
    def _ecos(self) -> tuple[cp.Problem, cp.Variable, cp.Parameter]:
        x, target = cp.Variable(len(self._linear)), cp.Parameter(len(self._columns))
        slack = self._bound - self._matrix @ x
        zero, start = self._cones.zero, self._cones.zero + self._cones.nonneg
        constraints = [slack[:zero] == 0] if zero else []
        constraints += [slack[zero:start] >= 0] if start > zero else []
        sizes = np.array(self._cones.soc, dtype=int)
        firsts = start + np.cumsum(sizes) - sizes
        for size in set(sizes):
            tops = firsts[sizes == size]
            sides = cp.vstack([slack[tops + offset] for offset in range(1, size)])
            constraints.append(cp.SOC(slack[tops], sides, axis=0))
        # Each square gets a small cone of its own, which ECOS solves far closer than one large.
        squares = [cp.multiply(np.sqrt(self._penalty), x[self._columns] - target)]
        root = _root(self._own)
        if root.shape[0]:
            squares.append(root @ x)
        cost = self._linear @ x + cp.sum(cp.square(cp.hstack(squares))) / 2
        return cp.Problem(cp.Minimize(cost), constraints), x, target

    def _by_ecos(self, linear: Floats, target: Floats) -> Floats | None:
        problem, x, parameter = self._ecos
        parameter.value = target
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(solver=cp.ECOS, abstol=1e-12, reltol=1e-12, feastol=1e-10)
            except cp.SolverError:
                return None
        if x.value is None or max(np.max(c.violation()) for c in problem.constraints) > 1e-6:
            return None
        return np.asarray(x.value, float)
