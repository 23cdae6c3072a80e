"""Operations on a matrix that stays on the workers."""
