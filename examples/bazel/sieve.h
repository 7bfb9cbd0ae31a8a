#ifndef PRIMES_SIEVE_H_
#define PRIMES_SIEVE_H_

#include <cstddef>
#include <vector>

// The primes below `limit`, in order.
std::vector<std::size_t> PrimesBelow(std::size_t limit);

#endif  // PRIMES_SIEVE_H_
