#include <cstdio>

#include "sieve.h"

int main() {
  for (std::size_t prime : PrimesBelow(30)) std::printf("%zu\n", prime);
}
