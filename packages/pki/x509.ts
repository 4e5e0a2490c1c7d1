// The library needs this polyfill before it loads, so the rest of the code imports it from here.
import 'reflect-metadata'

export * from '@peculiar/x509'
