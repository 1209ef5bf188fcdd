// Counts what the warps of a kernel would do, from the host build of its unchanged source.
//
// g++ instruments that source: it calls a hook for each basic block and each access to memory. Each
// thread's calls go into a trace. A warp is then replayed as a GPU runs it: the lanes whose next
// instruction comes first in the code take it together, and the others wait.
#include <algorithm>
#include <cstdint>
#include <vector>

#include "counting.h"

extern "C" char __ehdr_start, _end;
extern "C" char __start_rcgc_shared __attribute__((weak)), __stop_rcgc_shared __attribute__((weak));

namespace {
enum { WARP = 32, MOST_THREADS = 256, SECTOR = 32, BANK = 4 };
enum kind : uint8_t { ARITHMETIC, LOAD, BOYS_LOAD, STORE, ATOMIC, SHARED, WARP_OPERATION };

// `Counts` in passes/analyses/cuda_model.py.
struct counts {
  double fp64, fp32, lanes, loads, load_sectors, stores, store_sectors, atomics, atomic_sectors, collisions,
      shared, wavefronts, bank_conflicts, warp_operations, barriers, primitives;
  double busiest_arithmetic, busiest_memory, busiest_shared, loop_busiest, loop_mean;
};

struct event {
  uintptr_t place, address;  // for arithmetic, the address holds the numbers of instructions
  kind what;
  uint8_t bytes;
};

struct work {
  double arithmetic, memory, shared;
  double total() const { return arithmetic + memory + shared; }
};

struct range {
  uintptr_t first, end;
  bool has(uintptr_t address) const { return first <= address && address < end; }
};

counts totals;
std::vector<event> traces[MOST_THREADS], *trace;
work of_warp[MOST_THREADS / WARP];
range stacks, team, argument, boys_table;
uintptr_t boys_row_bytes;
bool phase_has_boys;
// Phases after a Boys function belong to the loop over primitives only if a vote closes them.
double pending_busiest, pending_mean;

void note(void *place, kind what, const void *pointer, unsigned bytes) {
  if (!trace) return;
  const uintptr_t address = (uintptr_t)pointer;
  const range own_shared{(uintptr_t)&__start_rcgc_shared, (uintptr_t)&__stop_rcgc_shared};
  const range constants{(uintptr_t)&__ehdr_start, (uintptr_t)&_end};
  if (team.has(address) || own_shared.has(address)) what = SHARED;
  else if (stacks.has(address) || constants.has(address) || argument.has(address)) return;
  else if (boys_table.has(address)) {
    // The device reads its coefficients by twos.
    if (address / bytes % 2) return;
    what = BOYS_LOAD, bytes *= 2;
  }
  trace->push_back({(uintptr_t)place, address, what, (uint8_t)bytes});
}

// The distinct units of this size that the lanes touch, in order.
std::vector<uintptr_t> &units(const std::vector<event> &lanes, unsigned size) {
  static std::vector<uintptr_t> found;
  found.clear();
  for (const event &each : lanes)
    for (uintptr_t unit = each.address / size; unit <= (each.address + each.bytes - 1) / size; unit++) found.push_back(unit);
  std::sort(found.begin(), found.end());
  found.erase(std::unique(found.begin(), found.end()), found.end());
  return found;
}

void count_shared(const std::vector<event> &lanes) {
  const std::vector<uintptr_t> &words = units(lanes, BANK);
  unsigned in_bank[WARP] = {};
  for (const uintptr_t word : words) in_bank[word % WARP]++;
  const unsigned wavefronts = *std::max_element(in_bank, in_bank + WARP);
  totals.shared++;
  totals.wavefronts += wavefronts;
  totals.bank_conflicts += wavefronts - (words.size() + WARP - 1) / WARP;
}

void count_instruction(const std::vector<event> &lanes, work &own) {
  const event &first = lanes[0];
  switch (first.what) {
    case ARITHMETIC: {
      const unsigned fp64 = first.address & 0xffff, fp32 = first.address >> 16;
      totals.fp64 += fp64, totals.fp32 += fp32;
      totals.lanes += (fp64 + fp32) * lanes.size();
      own.arithmetic += fp64 + fp32;
      break;
    }
    case BOYS_LOAD:
      phase_has_boys = true;
      totals.primitives += (first.address - boys_table.first) % boys_row_bytes == 0;
      [[fallthrough]];
    case LOAD:
      totals.loads++, own.memory++;
      totals.load_sectors += units(lanes, SECTOR).size();
      break;
    case STORE:
      totals.stores++, own.memory++;
      totals.store_sectors += units(lanes, SECTOR).size();
      break;
    case ATOMIC:
      totals.atomics++, own.memory++;
      totals.atomic_sectors += units(lanes, SECTOR).size();
      totals.collisions += lanes.size() - units(lanes, first.bytes).size();
      break;
    case SHARED: count_shared(lanes), own.shared++; break;
    case WARP_OPERATION: totals.warp_operations++, own.shared++; break;
  }
}

void replay_warp(std::vector<event> *lanes, work &own) {
  size_t next[WARP] = {};
  std::vector<event> together;
  while (true) {
    uintptr_t place = UINTPTR_MAX;
    for (int lane = 0; lane < WARP; lane++)
      if (next[lane] < lanes[lane].size()) place = std::min(place, lanes[lane][next[lane]].place);
    together.clear();
    for (int lane = 0; lane < WARP; lane++)
      if (next[lane] < lanes[lane].size() && lanes[lane][next[lane]].place == place) together.push_back(lanes[lane][next[lane]++]);
    if (together.empty()) break;
    count_instruction(together, own);
  }
  for (int lane = 0; lane < WARP; lane++) lanes[lane].clear();
}
}  // namespace

#define CALLER __builtin_return_address(0)

namespace counting {
void begin(const char *first_stack, const char *team_memory, unsigned shared_bytes, const void *job) {
  stacks = {(uintptr_t)first_stack, (uintptr_t)team_memory};
  team = {stacks.end, stacks.end + shared_bytes};
  argument = {(uintptr_t)job, argument.end - argument.first + (uintptr_t)job};
}

void resume(unsigned thread) { trace = traces + thread; }

void pause(bool is_warp_operation) {
  // The lanes meet here, whichever way they came.
  if (is_warp_operation) trace->push_back({UINTPTR_MAX - 1, 0, WARP_OPERATION, 0});
  trace = nullptr;
}

void replay(unsigned threads) {
  for (unsigned first = 0; first < threads; first += WARP) replay_warp(traces + first, of_warp[first / WARP]);
}

void end_phase(unsigned threads, bool is_vote) {
  work busiest{};
  double mean = 0;
  for (work *own = of_warp; own < of_warp + threads / WARP; *own++ = {}) {
    if (own->total() > busiest.total()) busiest = *own;
    mean += own->total() * WARP / threads;
  }
  totals.barriers++;
  totals.busiest_arithmetic += busiest.arithmetic;
  totals.busiest_memory += busiest.memory;
  totals.busiest_shared += busiest.shared;
  if (phase_has_boys) pending_busiest = pending_mean = 0;
  pending_busiest += busiest.total(), pending_mean += mean;
  if (phase_has_boys || is_vote) {
    totals.loop_busiest += pending_busiest, totals.loop_mean += pending_mean;
    pending_busiest = pending_mean = 0;
  }
  phase_has_boys = false;
}

double atomic_add(double *address, double value) {
  note(CALLER, ATOMIC, address, sizeof value);
  return (*address += value) - value;
}

unsigned long long atomic_add(unsigned long long *address, unsigned long long value) {
  note(CALLER, ATOMIC, address, sizeof value);
  return (*address += value) - value;
}
}  // namespace counting

extern "C" {
void start_counts(uintptr_t boys_rows, uintptr_t argument_bytes, uintptr_t boys_bytes, uintptr_t row_bytes) {
  boys_row_bytes = row_bytes;
  totals = {}, argument = {0, argument_bytes}, boys_table = {boys_rows, boys_rows + boys_bytes};
}
void read_counts(counts *to) { *to = totals; }

// Stands for the call that marks a basic block, with that block's arithmetic.
void count_block(unsigned instructions) {
  if (trace) trace->push_back({(uintptr_t)CALLER, instructions, ARITHMETIC, 0});
}

#define HOOKS(prefix, bytes)                                                     \
  void prefix##read##bytes(void *address) { note(CALLER, LOAD, address, bytes); } \
  void prefix##write##bytes(void *address) { note(CALLER, STORE, address, bytes); }
HOOKS(__tsan_, 1) HOOKS(__tsan_, 2) HOOKS(__tsan_, 4) HOOKS(__tsan_, 8) HOOKS(__tsan_, 16)
HOOKS(__tsan_unaligned_, 2) HOOKS(__tsan_unaligned_, 4) HOOKS(__tsan_unaligned_, 8) HOOKS(__tsan_unaligned_, 16)

// A structure that is copied whole takes an instruction for each 8 bytes.
void __tsan_read_range(char *address, unsigned long bytes) {
  for (unsigned long at = 0; at < bytes; at += 8) note(CALLER, LOAD, address + at, 8);
}
void __tsan_write_range(char *address, unsigned long bytes) {
  for (unsigned long at = 0; at < bytes; at += 8) note(CALLER, STORE, address + at, 8);
}
void __tsan_init() {}
}
