/**
 * Loading @peculiar/x509 costs time and memory that most commands and services never need to spend. So only the CA
 * imports this folder statically. All other code goes through ../certificates.ts and ../requests.ts, which load it on
 * first use.
 */

// The library needs this polyfill while it loads.
import 'reflect-metadata'

export * from '@peculiar/x509'
