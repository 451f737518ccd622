"""The commands on a schedule: each solves its dates as undated networks, and joins the results."""
