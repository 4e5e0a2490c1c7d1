export interface BundleUpload {
  files: readonly Buffer[]
  passphrase?: string
}

export interface KeyBundle {
  /** This text holds the leaf, then its issuers in order, then the key. */
  pem: string
  expiresAt: number
  /** The host names that the leaf is for, in lower case. */
  names: string[]
  /** These sentences say what is wrong with the chain. */
  warnings: string[]
}
