"""What every other part uses: errors, limits, checks and array arithmetic."""
