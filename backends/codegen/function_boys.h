// F_m(t), down from the tabulated order. The compiler merges the calls for one t.
// Beyond the table's limit, F_m falls as t^-(m + 1/2). A negative t counts as 0.
INLINE real boys_of(int m, real t) {
  const real within = -smaller_of(-smaller_of(t, splat(BOYS_LIMIT)), splat(0));
  real row[8];
  const real d = nearest_row(boys_table, splat(BOYS_ROWS_PER_UNIT) * within, row);
  real f = row[6];
  UNROLLED for (int k = 5; k >= 0; k--) f = f * d + row[k];
  const real decay = exp_of(-within);
  UNROLLED for (int n = BOYS_ORDER - 1; n >= m; n--) f = ((within + within) * f + decay) * splat(1.0 / (2 * n + 1));
  const real shrinking = splat(BOYS_LIMIT) / -smaller_of(splat(-BOYS_LIMIT), -t);
  UNROLLED for (int n = 0; n < m; n++) f *= shrinking;
  return f * sqrt_of(shrinking);
}
