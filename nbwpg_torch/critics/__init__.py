"""q_b and q_1 from experience, their compatible part, and the exact oracle. Private."""
