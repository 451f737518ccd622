"""A demand model, an optimiser and a forecaster, written as a user would: with exported names alone."""

import jax
import jax.numpy as jnp

import fareadj_jax as fa


class Budgets(fa.DemandModel):
    """Passengers buy the cheapest open fare, if it is within their budget. Budgets are exponential."""

    nested = True

    def __init__(self, arrivals, beta):
        self.arrivals, self.beta = arrivals, beta

    def sales(self, fare, offered):
        cheapest = jnp.where(offered, fare, jnp.inf).min(-1, keepdims=True)
        return jnp.where(offered & (fare == cheapest), self.arrivals * jnp.exp(-self.beta * fare), 0)


class Logit(fa.DemandModel):
    def __init__(self, arrivals, weight):
        self.arrivals, self.weight = arrivals, weight

    def sales(self, fare, offered):
        weight = jnp.where(offered, self.weight, 0)
        return self.arrivals * weight / (1 + weight.sum(-1, keepdims=True))


class Wrapped(fa.Optimizer):
    """A built-in method, by way of the public interface."""

    def __init__(self, method, lp="exact"):
        self.method, self.lp, self.name = method, lp, f"own {method}"

    def solve(self, problem):
        return fa.solve(problem, method=self.method, lp=self.lp).policy


class Fixed(fa.Optimizer):
    def __init__(self, **policy):
        self.policy = policy

    def solve(self, problem):
        return fa.Policy(**self.policy)


class LegEmsrb(fa.Optimizer):
    """For legs that each have one path."""

    def solve(self, problem):
        mean, sd = problem.demand
        spread = jnp.sqrt((sd**2).sum(1))
        limits = fa.emsrb(problem.fare[:, 0], mean.sum(1), spread, seats=problem.seats)
        return fa.Policy(booking_limit=limits.booking_limit)


class Unconstrained(fa.Forecaster):
    def predict(self, history):
        return fa.standard_forecast(history.bookings, history.open)


class Hybrid(fa.Forecaster):
    def __init__(self, frat5):
        self.frat5 = frat5

    def predict(self, history):
        def one_path(bookings, share, fare):
            return fa.hybrid_forecast(bookings, share, fare, self.frat5)

        return jax.vmap(one_path)(history.bookings, history.open, history.fare)


class Latest(fa.Forecaster):
    def predict(self, history):
        return history.bookings[:, -1]
