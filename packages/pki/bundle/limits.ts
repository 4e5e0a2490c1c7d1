/** The limit leaves room for a system's whole list of roots, which people do append. */
export const MAX_CERTIFICATES = 200
export const MAX_PRIVATE_KEYS = 4
/** This limits the sum over a file's MAC and its encrypted parts. NSS and GnuTLS use 600,000 for each. */
export const MAX_PKCS12_ITERATIONS = 5_000_000
