/** Whom a certificate or a signing request is for. */
export interface Subject {
  /** The common name. */
  name: string
  /** The host names and addresses under which the subject serves. */
  hosts?: readonly string[]
}

/** What a certificate says about its subject, apart from the key. */
export interface CertificateIdentity {
  /** The distinguished name, in DER. */
  subject: Buffer
  /** The value of the extension for alternative names, in DER. */
  alternativeNames?: Buffer
  /** The key usage, as a sum of `KeyUsageFlags`. */
  usage?: number
  /** The object identifiers of the extended key usage. */
  purposes?: string[]
}
