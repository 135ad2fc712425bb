"""Operations problems as a user would write them, each with a way to cost any policy."""
