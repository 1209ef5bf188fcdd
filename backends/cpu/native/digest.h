#pragma once
// The vocabulary of a generated digestion. The lanes differ in the bra.
#include "kernel_abi.h"

#define BLOCK (NA * NB * NC * ND)

// Where one block meets one density. The generated code of each matrix reads only its own part.
typedef struct {
  const real *block;
  int row;              // from one (a, b) of the block to the next
  const char **ahead;   // for a stored block: how far a later one has been fetched; else null
  real *ab;             // D, and then J
  const scalar *ket_density;
  real *ket_totals;     // each lane's share of the ket's J
  real *ac, *ad, *bc, *bd;  // a panel at a shell of the ket: [AO][D or K][component]
  real *pair_density;       // a derivative of the energy has this in place of a block
  scalar weight;            // of this density's products in it
} digest_site;

#define integral(a, b, c, d) at.block[((a) * NB + (b)) * at.row + (c) * ND + (d)]
#define D_ab(a, b) at.ab[(a) * NB + (b)]
#define D_cd(c, d) splat(at.ket_density[(c) * ND + (d)])
#define D_ac(a, c) at.ac[2 * NA * (c) + (a)]
#define D_ad(a, d) at.ad[2 * NA * (d) + (a)]
#define D_bc(b, c) at.bc[2 * NB * (c) + (b)]
#define D_bd(b, d) at.bd[2 * NB * (d) + (b)]
#define add_J_ab(a, b, value) D_ab(NA + (a), b) += value
#define add_J_cd(c, d, value) at.ket_totals[(c) * ND + (d)] += value
#define add_K_ac(a, c, value) D_ac(NA + (a), c) += value
#define add_K_ad(a, d, value) D_ad(NA + (a), d) += value
#define add_K_bc(b, c, value) D_bc(NB + (b), c) += value
#define add_K_bd(b, d, value) D_bd(NB + (b), d) += value
#define add_J_abcd(a, b, c, d, value) at.pair_density[(((a) * NB + (b)) * NC + (c)) * ND + (d)] += at.weight * value
#define add_K_abcd add_J_abcd

// Stored blocks come from main memory. The walks over a block share the fetching of a later one,
// and ask for a little at a time, since a burst of requests would stall.
INLINE void fetch_ahead(const char **ahead, int integrals, int walks) {
  if (!ahead) return;
  const int bytes = integrals * sizeof(real) / walks;
  UNROLLED for (int at = 0; at < bytes; at += 64) __builtin_prefetch(*ahead + at);
  *ahead += bytes;
}

// For a `target` and a `ket`: the panels of the bra's two shells, at the AOs of the ket's c or d.
#define AO_c (long)ket.first_ao
#define AO_d (long)ket.second_ao
#define FIRST_PANEL(name) (target.first_panel + 2 * NA * AO_##name)
#define SECOND_PANEL(name) (target.second_panel + 2 * NB * AO_##name)
