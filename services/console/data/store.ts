import { useSyncExternalStore } from 'react'

/** A value outside React that components can follow. */
export class Store<Value> {
  private readonly listeners = new Set<() => void>()

  constructor(private value: Value) {}

  get = (): Value => this.value

  set(value: Value): void {
    this.value = value
    for (const listener of this.listeners) listener()
  }

  subscribe = (listener: () => void): (() => void) => {
    this.listeners.add(listener)
    return () => this.listeners.delete(listener)
  }
}

export function useStore<Value>(store: Store<Value>): Value {
  return useSyncExternalStore(store.subscribe, store.get)
}

/** Kept by the browser, and the same in all its tabs. */
export function rememberedStore(name: string): Store<string | null> {
  const store = new Store(localStorage.getItem(name))
  addEventListener('storage', () => store.set(localStorage.getItem(name)))
  store.subscribe(() => {
    const value = store.get()
    if (value === null) localStorage.removeItem(name)
    else localStorage.setItem(name, value)
  })
  return store
}
