export type HttpMethod = 'GET' | 'PUT' | 'POST' | 'PATCH' | 'DELETE'

export interface JsonCall {
  json?: unknown
  timeoutMs?: number
  signal?: AbortSignal
}

/** Carries calls to the master, from the command line or from a browser. Every failure is thrown as a UserError. */
export interface ApiTransport<File> {
  call(method: HttpMethod, path: string, call?: JsonCall): Promise<{ text: string }>
  download(path: string, timeoutMs: number): Promise<File>
}
