#include "sieve.h"

#include <cstdio>

static bool HasCount(std::size_t limit, std::size_t expected) {
  const std::size_t found = PrimesBelow(limit).size();
  if (found != expected) std::printf("below %zu: %zu primes, not %zu\n", limit, found, expected);
  return found == expected;
}

int main() {
  return HasCount(0, 0) && HasCount(2, 0) && HasCount(3, 1) && HasCount(10000, 1229) ? 0 : 1;
}
