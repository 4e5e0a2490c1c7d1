import { useSyncExternalStore } from 'react'

/** Holds a value outside React, to which components can subscribe. */
export class ValueStore<Value> {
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

export function useStore<Value>(store: ValueStore<Value>): Value {
  return useSyncExternalStore(store.subscribe, store.get)
}

/** Returns a store that is saved in `localStorage`, and so has the same value in all the browser's tabs. */
export function persistentStore(name: string): ValueStore<string | null> {
  const store = new ValueStore(localStorage.getItem(name))
  addEventListener('storage', () => store.set(localStorage.getItem(name)))
  store.subscribe(() => {
    const value = store.get()
    if (value === null) localStorage.removeItem(name)
    else localStorage.setItem(name, value)
  })
  return store
}
